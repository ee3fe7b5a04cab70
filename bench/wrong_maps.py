"""Poses given in the map of another place: `python wrong_maps.py [--scans N]`. Needs dlio_py, and made bags.

Each world is run once, for its map and its steps. Every run is then localized in every other world's map, with no
initial pose. `final` counts the poses that `dlio run` would write, and `live` those that a node would have published.
The runs are kept in `wrong-maps` beside the bags: delete that folder after a change to the odometry.
"""

from __future__ import annotations

import argparse
import json
import pickle
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import permutations
from pathlib import Path

import referee

from dlio_py import load_config
from dlio_py.bags.reader import Bag
from dlio_py.common.errors import NotLocalizedError
from dlio_py.common.log_once import LogOnce
from dlio_py.field.cloud import Cloud
from dlio_py.localization.localizer import Localizer
from dlio_py.pipeline import Pipeline
from dlio_py.sim.messages import messages, write_bag
from dlio_py.sim.motion import wander
from dlio_py.sim.recording import simulate
from dlio_py.sim.world import room
from dlio_py.tools.localized import LocalizedResults
from dlio_py.tools.preview import find_sensors

# Another seed is another world of the same kind, so many pairs look alike. `hall-0` is the demo's.
WORLDS = (
    *("hall-0", "hall-1", "hall-2", "hall-3", "office-0", "office-1", "office-2", "legged-0", "legged-1", "legged-2"),
    *("stairs-0", "dust-0", "dust-1", "revisit-0", "rooms"),
)
FOLDER = referee.CACHE / "wrong-maps"


def bag_of(world: str) -> Path:
    name, _, seed = world.rpartition("-")
    if name == "hall":
        return write_bag(FOLDER / world, messages(simulate(15.0, room(int(seed)), wander(pace=1.4))))
    return (
        referee.prepare(name, int(seed)) if name in (*referee.SIMULATED, *referee.FIELD) else referee.prepare(world, 0)
    ) / "bag"


def recorded(world: str) -> tuple[Path, list]:
    """Its map, and its steps without their scans."""
    map_file, steps_file = FOLDER / f"{world}.dlio", FOLDER / f"{world}.steps"
    if not steps_file.exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        log, steps = LogOnce.unheard(), []
        with Bag(bag_of(world), log) as bag:
            sensors = find_sensors(bag, load_config(), log)
            pipeline = Pipeline(load_config(), sensors.selection, sensors.tree, log)
            for topic, arrival_ns, message in bag.messages(sensors.topics):
                made = pipeline.add(topic, message, arrival_ns)
                bare = {"sweep": (), "resample": None, "change": None, "T_odom_rig": None}
                steps += [replace(step, make_cloud=partial(Cloud, *step.cloud), **bare) for step in made]
        pipeline.map.save(map_file)
        steps_file.write_bytes(pickle.dumps(steps))
    return map_file, pickle.loads(steps_file.read_bytes())


def poses_given(map_file: Path, steps: list) -> tuple[int, int]:
    localizer = Localizer(load_config(None, {"map.path": str(map_file)}).map, LogOnce.unheard())
    results, live = LocalizedResults(localizer), 0
    for step in steps:
        estimate = localizer.update(step)
        results.add([replace(step, estimate=estimate)])
        live += estimate.map_pose is not None
    with suppress(NotLocalizedError):
        results.finish()
    return len(results.trajectory), live


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("worlds", nargs="*", default=WORLDS, metavar="NAME-SEED")
    parser.add_argument("--scans", type=int, default=100, help="of each run")
    parser.add_argument("--start", type=int, default=0, help="the first scan")
    args = parser.parse_args()
    worlds, totals = {world: recorded(world) for world in args.worlds}, {"pairs": 0, "final": 0, "live": 0}
    for mapped, driven in permutations(worlds, 2):
        final, live = poses_given(worlds[mapped][0], worlds[driven][1][args.start :][: args.scans])
        totals = {"pairs": totals["pairs"] + 1, "final": totals["final"] + final, "live": totals["live"] + live}
        if live:
            print(f"{driven} in the map of {mapped}: {final} final, {live} live", flush=True)
    print(json.dumps(totals))


if __name__ == "__main__":
    main()
