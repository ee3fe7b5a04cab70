"""Parameters for the work on a recorded run: the user's go over those that it was made with."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

from dlio_py.config.loader import config_over, config_to_dict
from dlio_py.config.schema import Config
from dlio_py.mapping.cloud_files import LAS_SUFFIXES
from dlio_py.survey.recorded import Run

Given = Config | str | os.PathLike[str] | Mapping[str, Any] | None


class Settings(NamedTuple):
    file: str | os.PathLike[str] | None = None
    overrides: Mapping[str, Any] | None = None

    @property
    def inputs(self) -> list[str | os.PathLike[str]]:
        return [self.file] if self.file else []


def settings_of(config: Given) -> Settings:
    config = config_to_dict(config) if isinstance(config, Config) else config
    return Settings(overrides=config) if isinstance(config, Mapping) else Settings(config)


def config_for(run: Run | None, settings: Settings, dense: str | os.PathLike[str] | None = None) -> Config:
    """The run's own `dense.crs` is passed over if `dense` is a file that cannot name a system."""
    stored = run.facts.get("config") if run is not None else None
    stored = stored if isinstance(stored, dict) else {}
    if dense and not os.fspath(dense).lower().endswith(LAS_SUFFIXES) and isinstance(stored.get("dense"), dict):
        stored = stored | {"dense": stored["dense"] | {"crs": ""}}
    return config_over(stored, *settings)
