"""Pausing and switching maps, the lifecycle, live limits, and the outputs for planners."""

import numpy as np
import pytest
from geometry_msgs.msg import PoseStamped
from harness import links, pose_of, rows_of, status_of
from lifecycle_msgs.msg import Transition
from lifecycle_msgs.srv import ChangeState, GetState
from nav_msgs.msg import OccupancyGrid
from nav_msgs.srv import LoadMap
from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import LaserScan
from std_srvs.srv import SetBool, Trigger

from dlio_py import Map
from dlio_py.common.geometry import apply, invert
from dlio_py.ros.transports import lossless_history, profile_variable
from dlio_py.sensors.headers import stamp_of
from dlio_py.sim.devices import ImuModel, Lidar
from dlio_py.sim.messages import messages
from dlio_py.sim.motion import straight, wander
from dlio_py.sim.recording import START_NS, simulate
from dlio_py.sim.world import GROUND, Box, Plane, World, room

IMU, SECOND = ImuModel(rate=50.0), 10**9


def test_mapping_is_paused_resumed_and_ended_and_maps_are_switched_with_no_gap_in_odom(probe):
    crate, motion, odom = Box((1.0, -3.2, 0.6), (1.0, 0.8, 1.2)), wander(0.5), probe.listen("/dlio/odom")
    plain, visited = (simulate(s, world, motion, imu=IMU) for s, world in ((40, room()), (6, room().plus(crate))))
    plain.scans[30:60] = visited.scans[30:60]
    stamped, tf, diagnostics = messages(plain), probe.listen("/tf"), probe.listen("/diagnostics")
    poses = probe.listen("/dlio/map_pose", PoseStamped)

    def play(seconds):
        probe.play_until(stamped, lambda: stamped[0][1] >= START_NS + seconds * SECOND)
        probe.wait(lambda: odom and stamp_of(odom[-1]) > stamped[0][1] - 0.3 * SECOND)

    def play_on():
        count = len(poses)
        probe.play_until(stamped, lambda: len(poses) > count + 12)

    def saved_points():
        assert probe.call("/dlio/save_map", Trigger).success
        return apply(T_world_map, Map.load(probe.folder / "site/map.dlio").points())

    probe.start("map.save_directory:=site")
    assert not probe.call("/dlio/pause_mapping", SetBool, data=True).success
    play(2.4)
    T_world_map = plain.truth(stamp_of(odom[0])) @ invert(pose_of(odom[0]))
    assert probe.call("/dlio/pause_mapping", SetBool, data=True).success and not links(tf, "map")
    before = saved_points()
    play(5.0)
    assert np.array_equal(saved_points(), before)
    play(6.1)
    assert probe.call("/dlio/pause_mapping", SetBool, data=False).success
    play_on()
    after = saved_points()
    assert len(after) > len(before) and not ((crate.distance(after) < 0.1) & (after[:, 2] > 0.3)).any()

    assert probe.call("/dlio/localize", Trigger).success
    play_on()
    assert not probe.call("/dlio/pause_mapping", SetBool, data=False).success
    (probe.folder / "cut.dlio").write_bytes((probe.folder / "site/map.dlio").read_bytes()[:-9])
    results = [probe.call("/dlio/load_map", LoadMap, map_url=url).result for url in ("cut.dlio", "none", "")]
    assert results == [2, 1, 1] and "is damaged" in probe.log
    play_on()
    placed = list(poses)
    assert np.diff([stamp_of(pose) for pose in placed]).max() < 0.15 * SECOND
    assert max(np.abs(T_world_map @ pose_of(pose) - plain.truth(stamp_of(pose))).max() for pose in placed) < 0.05

    (probe.folder / "site").rename(probe.folder / "the copy")
    assert probe.call("/dlio/load_map", LoadMap, map_url=f"file://{probe.folder}/the%20copy").result == 0
    play_on()
    probe.play_until(stamped, lambda: "the copy" in status_of(diagnostics, "localization")[2]["map"])
    assert T_world_map @ pose_of(poses[-1]) == pytest.approx(plain.truth(stamp_of(poses[-1])), abs=0.05)
    assert np.diff([stamp_of(message) for message in list(odom)]).max() < 0.15 * SECOND
    assert len(saved_points()) >= len(after) and not list(probe.folder.rglob("earlier-*"))


def test_a_manager_takes_it_through_its_lifecycle(probe):
    def change(name):
        return probe.call("/dlio/change_state", ChangeState, transition=Transition(label=name)).success

    stamped, odom = messages(simulate(12.0, imu=IMU)), probe.listen("/dlio/odom")
    probe.start("node.autostart:=false", "map.save_on_exit:=true")
    assert probe.call("/dlio/get_state", GetState).current_state.label == "unconfigured"
    assert not probe.call("/dlio/change_state", ChangeState, transition=Transition(id=3)).success
    assert change("configure") and not probe.node.count_subscribers("/lidar/points") and change("activate")
    probe.play_until(stamped, lambda: len(odom) > 10)
    assert change("deactivate")
    probe.wait(lambda: not probe.node.count_subscribers("/lidar/points"))
    count = len(odom)
    assert change("activate")
    probe.play_until(stamped, lambda: len(odom) > count + 10)
    assert change("deactivate") and change("cleanup") and (probe.folder / "dlio_map/map.dlio").exists()
    assert change("shutdown") and probe.process.wait(30) == 0


def test_it_activates_itself_and_the_body_box_and_the_ranges_are_live(probe):
    stamped, odom = messages(simulate(12.0, imu=IMU)), probe.listen("/dlio/odom")
    clouds = probe.listen("/dlio/cloud")

    def next_points():
        count = len(clouds)

        def pair():  # two topics arrive in no common order
            poses = {stamp_of(message): message for message in list(odom)}
            return next(((o, pose_of(poses[stamp_of(o)])) for o in clouds[count + 5 :] if stamp_of(o) in poses), None)

        cloud, pose = probe.play_until(stamped, pair)
        return apply(invert(pose), rows_of(cloud)[:, :3].astype(float))

    probe.start()
    assert probe.call("/dlio/get_state", GetState).current_state.label == "active"
    points = next_points()
    assert (points[:, 0] > 0.5).sum() > 500 and np.linalg.norm(points, axis=1).max() > 10
    assert probe.set("scan.body_min", [0, -20, -20]).successful and probe.set("scan.max_range", 9).successful
    assert not probe.set("scan.body_max", [-1.0, 0.0, 0.0]).successful and not probe.set("scan.min_range", 9).successful
    assert probe.set("scan.body_max", [20.0, 20.0, 20.0]).successful
    points = next_points()
    assert len(points) > 500 and points[:, 0].max() < 0.5 and np.linalg.norm(points, axis=1).max() < 9.2
    assert probe.set("scan.body_max", "[]").successful and (next_points()[:, 0] > 0.5).sum() > 300


def test_the_scan_follows_a_ramp_and_the_sites_grid_shows_no_trail(probe):
    walls = [Box((8, side * 3.0, 2), (40, 0.2, 4)) for side in (-1, 1)]
    walls += [Box((8, 0, 4.1), (40, 6, 0.2)), Box((24, 0, 2), (0.2, 6, 4))]
    posts = [Box((x, 2.7, 2), (0.5, 0.5, 4)) for x in (-6, -2, 3, 7, 12, 18)]
    ramp, crate = Plane((-3, 0, 0), (0.15, 0, 1)), Box((-7.0, -1.5, 0.9), (0.6, 0.6, 1.0))
    forklift = Box((5.0, 0.0, 1.0), (2.0, 1.2, 2.0), velocity=(2.0, 0, 0))
    world, lidar = World((GROUND, ramp, crate, forklift, *walls, *posts)), Lidar(beams=32, columns=400, max_range=25.0)
    recording = simulate(7.0, world, straight((2.0, 0, 0), (0, 0, 1.2), wait=1.5), [lidar], IMU)
    odom, tf, scans = probe.listen("/dlio/odom"), probe.listen("/tf"), probe.listen("/dlio/scan", LaserScan)
    grids = probe.listen("/dlio/site_grid", OccupancyGrid)
    probe.start()
    probe.play(messages(recording), rate=1.5)
    probe.wait_until_near_end(odom, recording)

    scan = scans[15]
    angles, ranges = scan.angle_min + scan.angle_increment * np.arange(len(scan.ranges)), np.array(scan.ranges)
    hits = np.c_[ranges * np.cos(angles), ranges * np.sin(angles), 0 * angles][np.isfinite(ranges)]
    hits = apply(recording.truth(stamp_of(scan)), hits)
    behind = hits[(hits[:, 0] < -2) & (np.abs(hits[:, 1]) < 2.2)]
    assert scan.header.frame_id == "imu_link" and len(scans) == len(odom) and np.isinf(ranges[:3]).any()
    assert len(behind) > 5 and crate.distance(behind).max() < 0.1 and len(hits) > 300

    probe.wait(lambda: grids and stamp_of(grids[-1]) == stamp_of(odom[-1]))
    late, latched = [], QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    probe.node.create_subscription(OccupancyGrid, "/dlio/site_grid", late.append, latched)
    grid = probe.wait(lambda: late)[0]
    cells, corner = np.reshape(grid.data, (grid.info.height, -1)), grid.info.origin.position
    x, y = ((np.argwhere(cells == 100)[:, ::-1] + 0.5) * grid.info.resolution + (corner.x, corner.y)).T
    assert grid.header.frame_id == "map" and links(tf, "map") and (np.abs(y) > 2.5).sum() > 100
    assert not ((x > 5) & (x < 23) & (np.abs(y) < 2)).any()  # it stood at x = 4 in the first scans


@pytest.mark.parametrize(
    ("environment", "variable"),
    [
        ({"ROS_DISTRO": "jazzy"}, "FASTRTPS_DEFAULT_PROFILES_FILE"),
        ({"ROS_DISTRO": "kilted"}, "FASTDDS_DEFAULT_PROFILES_FILE"),
        ({"ROS_DISTRO": "kilted", "FASTDDS_BUILTIN_TRANSPORTS": "LARGE_DATA"}, None),
        ({"ROS_DISTRO": "kilted", "FASTRTPS_DEFAULT_PROFILES_FILE": "mine.xml"}, None),
        ({"ROS_DISTRO": "humble", "ROS_LOCALHOST_ONLY": "1"}, None),
    ],
)
def test_a_users_transport_is_never_overridden(environment, variable):
    assert profile_variable(environment) == variable


def test_only_zenohs_player_keeps_all():
    assert lossless_history({"RMW_IMPLEMENTATION": "rmw_zenoh_cpp"}) == {"history": "keep_all"}
    assert lossless_history({})["history"] == "keep_last"
