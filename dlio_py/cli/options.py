"""Arguments that several subcommands take."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dlio_py.config.schema import Config


def add_bag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "bag", nargs="+", metavar="BAG", help="a ROS 2 bag folder, or a .mcap, .db3 or .bag file; several make one run"
    )


def add_config(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", metavar="FILE", help="a YAML file of parameters, plain or in ROS 2 form")
    parser.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="set one parameter, over the file; repeatable"
    )


def read_config(arguments: argparse.Namespace, overrides: dict[str, str] | None = None) -> Config:
    from dlio_py.config.loader import load_config, parse_assignment

    return load_config(arguments.config, dict(map(parse_assignment, arguments.set)) | (overrides or {}))
