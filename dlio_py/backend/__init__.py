"""The back end: submaps in a factor graph with gravity, loops, GNSS and a given map, beside the odometry."""

from dlio_py.config.schema import Config


def is_wanted(config: Config) -> bool:
    return config.map.close_loops or config.map.extend or config.gnss.enabled
