"""The node's back end: loops, GNSS and a continued map, beside an odometry that never jumps."""

import numpy as np
import pytest

pytest.importorskip("gtsam")

from fixes import in_world, with_fixes
from geometry_msgs.msg import PoseStamped
from harness import pose_of, rows_of
from nav_msgs.msg import Path
from sensor_msgs.msg import NavSatFix, PointCloud2
from std_srvs.srv import Trigger

from dlio_py import Map
from dlio_py.common.geometry import apply
from dlio_py.mapping.store import MapFile
from dlio_py.sensors.headers import stamp_of
from dlio_py.sim.devices import ImuModel, Lidar
from dlio_py.sim.messages import messages
from dlio_py.sim.motion import wander
from dlio_py.sim.recording import simulate
from dlio_py.sim.world import GROUND, Box, World, room

SLOW_IMU = ImuModel(rate=100.0)


def in_map(tf):
    return [pose_of(t) for message in tf for t in message.transforms if t.header.frame_id == "map"]


def test_a_loop_moves_the_map_frame_and_the_saved_map_but_not_odom(probe):
    """The LiDAR's ranges grow by 2% during the lap, so that the circle does not close."""

    def around(times):
        angles = 0.5 * np.where(times < 2, np.maximum(times, 0) ** 2 / 4, times - 1)
        return np.c_[14 * np.cos(angles), 14 * np.sin(angles), 1.2 + 0 * times], np.c_[0 * times, 0 * times, angles]

    rng, bearings = np.random.default_rng(0), np.linspace(0, 2 * np.pi, 22, endpoint=False)
    places = [(r * np.cos(b), r * np.sin(b), 1.5) for b, r in zip(bearings, [9.5, 19] * 11, strict=True)]
    world = World((GROUND, *(Box(at, (*rng.uniform(1.5, 4, 2), 5.0), rng.uniform(0, 3)) for at in places)))
    recording = simulate(17.0, world, around, [Lidar(max_range=12.0)], SLOW_IMU)
    for n, scan in enumerate(recording.scans):
        scan.points[:, :2] *= 1 + 0.02 * np.sin(np.pi * np.clip((n - 40) / 60, 0, 1))
    odom, tf, diagnostics = map(probe.listen, ("/dlio/odom", "/tf", "/diagnostics"))
    paths, clouds = probe.listen("/dlio/corrected_path", Path), probe.listen("/dlio/corrected_map", PointCloud2)
    probe.start("map.close_loops:=true", "map.window_radius:=13.0", "map.save_directory:=saved")
    stamped = messages(recording)
    probe.play(stamped[:-60], rate=1.5)
    probe.wait(lambda: diagnostics and diagnostics[-1].status[1].values[1].value != "0", 60)
    probe.play(stamped[-60:], rate=1.5)
    probe.wait_until_near_end(odom, recording)

    odom = list(odom)  # the last poses may still be arriving
    first, last = pose_of(odom[0]), pose_of(odom[-1])
    T_world_map = recording.truth(stamp_of(odom[0])) @ np.linalg.inv(first)

    def error(pose, stamp_ns):
        return np.linalg.norm((T_world_map @ pose - recording.truth(stamp_ns))[:3, 3])

    assert error(last, stamp_of(odom[-1])) > 0.25 and error(in_map(tf)[-1] @ last, stamp_of(odom[-1])) < 0.1
    moves = np.diff([pose_of(message)[:3, 3] for message in odom], axis=0) / np.diff(list(map(stamp_of, odom)))[:, None]
    assert np.linalg.norm(moves, axis=1).max() * 1e9 < 8.0  # m/s, of a true 7
    end = probe.wait(lambda: paths and clouds and paths[-1].poses)[-1]
    assert paths[-1].header.frame_id == clouds[-1].header.frame_id == "map" and error(pose_of(end), stamp_of(end)) < 0.1
    assert np.median(world.distance(apply(T_world_map, rows_of(clouds[-1])[:, :3]))) < 0.1
    assert probe.call("/dlio/save_map", Trigger).success
    file = MapFile(probe.folder / "saved/map.dlio")
    assert error(file.route["pose"][-1], int(file.route["stamp_ns"][-1])) < 0.1


def test_gnss_places_the_map_which_a_second_node_continues(probe):
    recording = simulate(6.0, motion=wander(pace=2.0), imu=SLOW_IMU)
    odom, origins = probe.listen("/dlio/odom"), probe.listen("/dlio/origin", NavSatFix)
    poses, stamped = probe.listen("/dlio/map_pose", PoseStamped), with_fixes(recording)
    probe.start("gnss.enabled:=true", "map.save_directory:=old", "map.save_on_exit:=true")
    probe.play(stamped[:-60], rate=1.5)
    origin = probe.wait(lambda: origins, 60)[-1]
    probe.play(stamped[-60:], rate=1.5)
    probe.wait_until_near_end(odom, recording)
    origin, pose = (origin.latitude, origin.longitude, origin.altitude), probe.wait(lambda: poses)[-1]
    assert in_world(pose_of(pose)[:3, 3], origin) == pytest.approx(recording.truth(stamp_of(pose))[:3, 3], abs=0.15)
    assert probe.stop() == 0
    before = (probe.folder / "old/map.dlio").read_bytes()

    crate = Box((-1.0, -3.0, 0.6), (1.0, 0.8, 1.2))
    again = simulate(20.0, room().plus(crate), wander(start=(-1.0, 0.5, 1.2)), imu=SLOW_IMU, seed=1)
    probe.publishers.pop("/fix")
    poses.clear()
    probe.start("map.path:=old/map.dlio", "map.extend:=true", "map.save_directory:=new")
    stamped = messages(again)
    for start in range(0, len(stamped), 110):
        if len(poses) < 10:
            probe.play(stamped[start : start + 110], rate=1.5)
    assert probe.call("/dlio/save_map", Trigger).success
    file = MapFile(probe.folder / "new/map.dlio")
    points = in_world(Map(file).points(), origin)
    assert file.origin == origin and (probe.folder / "old/map.dlio").read_bytes() == before
    assert (again.world.distance(points) < 0.15).mean() > 0.98 and (crate.distance(points) < 0.1).sum() > 20


def test_a_node_that_keeps_no_map_says_so(probe):
    probe.start("map.keep:=false")
    answer = probe.call("/dlio/save_map", Trigger)
    assert not answer.success and "`map.keep` is false" in answer.message
