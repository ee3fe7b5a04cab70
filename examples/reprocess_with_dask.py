"""Reprocess every bag in a folder on Dask. A bad bag is reported, and does not stop the rest.

    pip install "dask[distributed]"
    python examples/reprocess_with_dask.py BAGS RESULTS [--config FILE] [--workers N | --scheduler ADDRESS]

On a cluster, the workers need dlio_py installed, and both folders at the same paths.
"""

import argparse
import sys
from pathlib import Path

from dask.distributed import Client, as_completed

from dlio_py import load_config, run


def reprocess(client, bags, results, config=None):
    """Runs each bag into `results/<its name>`. Returns, by name, its summary or the exception that stopped it."""
    found = [path for path in sorted(bags.iterdir()) if path.is_dir() or path.suffix in (".mcap", ".db3", ".bag")]
    names = {
        client.submit(run, bag.resolve(), results.resolve() / bag.name, config, pure=False): bag.name
        for bag in found
        if bag.resolve() != results.resolve()
    }
    return {names[future]: future.exception() or future.result() for future in as_completed(names)}


def main():
    parser = argparse.ArgumentParser(description="Reprocess every bag in a folder on Dask.")
    parser.add_argument("bags", type=Path)
    parser.add_argument("results", type=Path)
    parser.add_argument("--config", help="a YAML file of parameters")
    parser.add_argument("--workers", type=int, default=2, help="processes of the local cluster")
    parser.add_argument("--scheduler", help="the address of a running cluster, to use instead")
    arguments = parser.parse_args()

    config = load_config(arguments.config)
    local = {"n_workers": arguments.workers, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with Client(arguments.scheduler) if arguments.scheduler else Client(**local) as client:
        outcomes = reprocess(client, arguments.bags, arguments.results, config)
    for name, outcome in sorted(outcomes.items()):
        print(f"{name}: failed: {outcome}" if isinstance(outcome, Exception) else f"{name}: {outcome['scans']} poses")
    return int(any(isinstance(outcome, Exception) for outcome in outcomes.values()))


if __name__ == "__main__":
    sys.exit(main())
