"""What a shift brings: like aisles, blackouts, dead sensors, crashes, and other nodes."""

import os
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped
from harness import NODE, between, links, pose_of, status_of
from nav_msgs.msg import Odometry
from routes import AISLES, planar, racks, save_exact
from sensor_msgs import msg as sensor_msgs
from std_srvs.srv import Trigger

from dlio_py import Map, run
from dlio_py.common.geometry import apply, invert
from dlio_py.localization.last_pose import LastPose
from dlio_py.mapping.store import MapFile
from dlio_py.ros.inputs.namespaces import may_take
from dlio_py.ros.messages import fill_pose
from dlio_py.ros.outputs.map_frame import VALID_NS
from dlio_py.sensors.headers import stamp_of
from dlio_py.sim.devices import ImuModel, Lidar
from dlio_py.sim.messages import IMU_FRAME, IMU_TOPIC, messages, tf_message, wheels_message, write_bag
from dlio_py.sim.motion import rest, wander
from dlio_py.sim.recording import START_NS, simulate

SECOND, POINTS = 10**9, "/lidar/points"
LIDAR, IMU = Lidar(max_range=16.0, columns=300), ImuModel(rate=50.0)


def standing(place, seconds, start=0, world=None):
    """One second is simulated, and repeated."""
    once = simulate(1.0, world or racks(), rest(place), [LIDAR], None)
    shifts = [(start + n) * SECOND for n in range(seconds)]
    scans = [replace(s, stamp_ns=s.stamp_ns + shift, end_ns=s.end_ns + shift) for shift in shifts for s in once.scans]
    felt = simulate(seconds, motion=rest(place), lidars=[], imu=IMU, start_ns=START_NS + start * SECOND)
    return messages(replace(felt, lidars=[LIDAR], scans=scans))


def drive_and_stop(times):
    share = np.clip((times - 0.5) / 3.5, 0, 1)
    return np.c_[-4 + 4.5 * share**2 * (3 - 2 * share), 0.2 + 0 * times, 1.2 + 0 * times], np.zeros((len(times), 3))


def positions(poses):
    return np.array([pose_of(message)[:3, 3] for message in list(poses)])


def test_amid_like_racks_a_rough_hint_a_right_one_and_a_blackout(probe):
    save_exact(probe.folder / "site/map.dlio", racks(), AISLES)
    here, there = (0.3, 0.2, 1.2), (2.7, 5.2, 1.2)
    odom, tf, diagnostics = map(probe.listen, ("/dlio/odom", "/tf", "/diagnostics"))
    poses = probe.listen("/dlio/map_pose_with_covariance", PoseWithCovarianceStamped)
    rviz = probe.node.create_publisher(PoseWithCovarianceStamped, "/initialpose", 1)
    probe.start("map.path:=site", "map.initial_pose:=[3.9,0.2,0.0,0.0]")
    stamped = standing(here, 40)
    probe.play_until(stamped, lambda: poses and status_of(diagnostics, "localization")[0] == "OK")
    values, sigmas = status_of(diagnostics, "localization")[2], np.sqrt(poses[-1].pose.covariance[::7])
    assert float(values["fit"]) > 0.9 and float(values["margin"]) > 0.03 and poses[-1].header.frame_id == "map"
    assert np.all((sigmas > 0) & (sigmas < [0.05] * 3 + [0.01] * 3))

    guess, count = PoseWithCovarianceStamped(), len(odom)
    fill_pose(guess.pose.pose, planar(1.3, 0.0, 0.2))
    rviz.publish(guess)
    probe.play_until(stamped, lambda: len(odom) > count + 25)
    corrected = {stamp_of(link) - VALID_NS for link in links(tf, "map")}
    assert {stamp_of(message) for message in odom[count : count + 20]} <= corrected

    probe.wait(lambda: status_of(diagnostics, "localization")[0] == status_of(diagnostics, "odometry")[0] == "ERROR")
    assert np.abs(positions(poses) - here).max() < 0.05
    poses.clear()
    moved = standing(there, 40, start=(stamp_of(odom[-1]) - START_NS) // SECOND + 11)
    probe.play_until(moved, lambda: len(poses) > 5 and status_of(diagnostics, "localization")[0] == "OK")
    assert np.abs(positions(poses) - there).max() < 0.1


@pytest.mark.parametrize("parameters", [(), ("node.publish_odom_tf:=false", "frames.odom:=dlio_odom")])
def test_map_to_odom_fits_another_nodes_odometry(probe, parameters):
    teach = simulate(3.0, motion=wander(pace=2.0), imu=IMU)
    run(write_bag(probe.folder / "bag", messages(teach)), probe.folder / "site")
    again = simulate(20.0, motion=wander(start=(-1.0, 1.0, 1.0)), imu=IMU, seed=1)

    def wheels(stamp_ns):
        seconds = (stamp_ns - START_NS) * 1e-9
        return planar(3 + 0.02 * seconds, -2, 1 + 0.002 * seconds, 0) @ again.truth(stamp_ns)

    stamps = range(START_NS, START_NS + 20 * SECOND, SECOND // 25)
    theirs = [("/tf", at + 6 * 10**7, tf_message(at, [("odom", IMU_FRAME, wheels(at))])) for at in stamps]
    tf, poses = probe.listen("/tf"), probe.listen("/dlio/map_pose", PoseStamped)
    probe.start("map.path:=site/map.yaml", *parameters)
    probe.play_until(sorted(messages(again) + theirs, key=lambda row: row[1]), lambda: len(poses) > 25)
    corrections = {stamp_of(t) - VALID_NS: pose_of(t) for t in links(tf, "map") if t.child_frame_id == "odom"}
    chained = [(corrections[stamp_of(pose)] @ wheels(stamp_of(pose)), pose_of(pose)) for pose in poses[5:20]]
    assert max(np.abs(ours - wanted).max() for ours, wanted in chained) < 0.02
    assert {stamp_of(link) for link in links(tf, "odom")} <= set(stamps) and not links(tf, "dlio_odom")
    assert ("dlio_odom" in {link.child_frame_id for link in links(tf, "map")}) == bool(parameters)
    assert ("Another node" in probe.log) != bool(parameters)


def test_after_a_kill_it_is_back_in_its_map_mid_aisle_and_a_dead_back_end_is_restarted(probe):
    drive = simulate(5.0, racks(), drive_and_stop, [LIDAR], IMU)
    settings, path = ("map.autosave:=true", "map.save_directory:=site"), probe.folder / "site/autosave/map.dlio"
    poses, diagnostics = probe.listen("/dlio/map_pose", PoseStamped), probe.listen("/diagnostics")
    probe.start(*settings)
    probe.play(messages(drive), rate=2.0)
    probe.wait_until_near_end(poses, drive)
    probe.wait(
        lambda: path.exists() and (last := LastPose.read(path.with_name("pose.npz"))) and last.T_map_base[0, 3] > 4
    )
    probe.kill()
    first, place = MapFile(path), (0.6, 0.2, 1.2)  # it rolls on a little
    T_map_world = pose_of(poses[-1]) @ invert(drive.truth(stamp_of(poses[-1])))

    poses.clear()
    probe.start(*settings)
    stamped = standing(place, 90, start=10)
    probe.play_until(stamped, lambda: poses and MapFile(path).checksum != first.checksum)
    (backend,) = probe.children()
    os.kill(backend, signal.SIGKILL)
    probe.play_until(stamped, lambda: "goes on from the map that was last saved" in probe.log)
    count = len(poses)
    probe.play_until(stamped, lambda: len(poses) > count + 20 and status_of(diagnostics, "back end")[0] == "OK")
    assert np.abs(positions(poses) - apply(T_map_world, place)).max() < 0.05 and probe.stop() == 0
    last = MapFile(probe.folder / "site/map.dlio")
    assert last.route[0] == first.route[0] and last.cells > first.cells and not list(probe.folder.rglob("earlier-*"))
    assert np.median(racks().distance(apply(invert(T_map_world), Map(last).points()))) < 0.02


def test_what_is_seen_while_lost_is_not_saved_and_a_damaged_map_is_not_replaced(probe):
    settings, path = ("map.autosave:=true", "map.save_directory:=site"), probe.folder / "site/autosave/map.dlio"
    site = save_exact(path, racks(), AISLES[5:30]).read_bytes()
    LastPose(planar(0.3, 0.2, 0), ", False", "", MapFile(path).lineage).write(path.with_name("pose.npz"))
    odom, poses = probe.listen("/dlio/odom"), probe.listen("/dlio/map_pose", PoseStamped)
    probe.start(*settings)
    probe.play_until(standing((0.3, 0.2, 1.2), 15), lambda: poses and path.read_bytes() != site)
    moved = standing((22.6, 5.2, 1.2), 10, start=40)
    probe.play_until(moved, lambda: stamp_of(odom[-1]) > START_NS + 46 * SECOND)
    assert probe.stop() == 0 and stamp_of(poses[-1]) < START_NS + 20 * SECOND
    last = LastPose.read(path.with_name("pose.npz"))
    for points in (Map.load(path).points(), Map.load(probe.folder / "site/map.dlio").points(), *last.views):
        assert (racks().distance(points) > 0.2).sum() <= 1  # a view begins with the LiDAR's place

    path.write_bytes(site[:-9])
    command = [*NODE, "--ros-args", "-p", settings[0], "-p", settings[1]]
    result = subprocess.run(command, capture_output=True, text=True, timeout=60, cwd=probe.folder)
    assert result.returncode == 2 and "cannot be taken up" in result.stderr and path.read_bytes() == site[:-9]


def test_a_short_restart_does_not_take_the_place_of_the_sites_map(probe):
    site = save_exact(probe.folder / "site/map.dlio", racks(), AISLES).read_bytes()
    odom = probe.listen("/dlio/odom")
    probe.start("map.save_on_exit:=true", "map.save_directory:=site")
    probe.play_until(standing((0.3, 0.2, 1.2), 9), lambda: len(odom) > 10)
    assert probe.stop() == 0 and (probe.folder / "site/map.dlio").read_bytes() == site
    assert len(Map.load(probe.folder / "site/smaller-1/map.dlio").points()) and "keeps its place" in probe.log


def test_a_dead_back_end_leaves_the_uncorrected_map_and_a_failed_save_fails_the_node(probe):
    pytest.importorskip("gtsam")
    odom, diagnostics, stamped = probe.listen("/dlio/odom"), probe.listen("/diagnostics"), standing((0, 0, 1.2), 20)
    probe.start("map.close_loops:=true", "map.save_on_exit:=true", "map.save_directory:=site/a")
    probe.play_until(stamped, lambda: odom)
    os.kill(*probe.children(), signal.SIGKILL)
    probe.play_until(stamped, lambda: status_of(diagnostics, "back end")[0] == "ERROR")
    answer = probe.call("/dlio/save_map", Trigger)
    assert (
        answer.success and "not corrected" in answer.message and MapFile(probe.folder / "site/a/map.dlio").cells > 500
    )
    assert not probe.set("map.save_directory", "node.log/a").successful
    (probe.folder / "site").rename(probe.folder / "moved")
    (probe.folder / "site").write_text("in the way")
    assert probe.stop() == 4 and "The map was not saved on exit" in probe.log


@pytest.mark.parametrize("switch", ["map.save_on_exit", "map.autosave"])
def test_an_unusable_folder_is_refused_at_the_start(ros, switch):
    command = [*NODE, "--ros-args", "-p", f"{switch}:=true", "-p", f"map.save_directory:={__file__}/maps"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert result.returncode == 2 and "Cannot write to" in result.stderr


def test_dead_wheels_and_a_dead_imu_are_warnings(probe):
    rolling = [("/wheels", at, wheels_message(at, (0, 0, 0))) for at in range(START_NS, START_NS + 60 * SECOND, 10**8)]
    stamped = sorted(standing((0, 0, 1.2), 60) + rolling, key=lambda row: row[1])
    diagnostics = probe.listen("/diagnostics")
    probe.start("wheels.topic:=/wheels")
    probe.play_until(stamped, lambda: status_of(diagnostics, "odometry")[0] == "OK")
    for topic in ("/wheels", IMU_TOPIC):
        stamped = [row for row in stamped if row[0] != topic]
        probe.play_until(
            stamped, lambda topic=topic: f"nothing has come on {topic}" in status_of(diagnostics, "odometry")[1]
        )
        assert status_of(diagnostics, "odometry")[0] == "WARN"


def test_an_imu_that_is_late_across_the_end_of_an_outage_is_no_jump_of_the_clock(probe):
    recording = simulate(8.0, imu=ImuModel(rate=100.0))
    rows = [row for row in messages(recording) if not (row[0] == POINTS and 2 < (row[1] - START_NS) / SECOND < 5)]

    def arrival(topic, at):
        seconds = (at - START_NS) / SECOND
        if topic == POINTS:
            return at if seconds < 5 else max(at, START_NS + 5_300_000_000)
        return at if seconds < 4 else max(at, min(at + 700_000_000, START_NS + 6_900_000_000))

    odom, fast = probe.listen("/dlio/odom"), probe.listen("/dlio/odom_imu")
    probe.start()
    probe.play(sorted(((t, arrival(t, at), m) for t, at, m in rows), key=lambda row: row[1]), rate=1.5)
    probe.wait_until_near_end(odom, recording)
    T_world_odom = recording.truth(stamp_of(odom[0])) @ invert(pose_of(odom[0]))
    late = [message for message in fast if stamp_of(message) > START_NS + 6 * SECOND]
    assert max(np.abs(T_world_odom @ pose_of(m) - recording.truth(stamp_of(m))).max() for m in late) < 0.1
    assert stamp_of(fast[-1]) < START_NS + 8.05 * SECOND and "aligned again" not in probe.log


def test_a_node_waits_for_its_own_drivers_beside_another_robots(probe):
    rows, odom = messages(simulate(2.0, imu=IMU)), probe.listen("/r2/dlio/odom")
    probe.start(arguments=["-r", "__ns:=/r2"])
    probe.play(rows[:1])
    kinds = {POINTS: sensor_msgs.PointCloud2, IMU_TOPIC: sensor_msgs.Imu}
    listeners = [probe.node.create_publisher(kind, f"/r1{topic}", 10) for topic, kind in kinds.items()]
    probe.wait(lambda: "may be another robot's" in probe.log)
    assert not any(publisher.get_subscription_count() for publisher in listeners)
    probe.play([(f"/r2{topic}", *rest) for topic, *rest in between(rows[1:], 0, 2)])
    probe.wait(lambda: odom)
    assert "/r2/lidar/points" in probe.log


@pytest.mark.parametrize(
    ("topic", "namespace", "others", "is_taken"),
    [
        ("/r1/points", "/", ["/r1/dlio/odom_imu"], True),
        ("/r2/ouster/points", "/r2", [], True),
        ("/ouster/points", "/r2", ["/r1/dlio/odom_imu"], True),
        ("/velodyne_points", "/r2", [], True),
        ("/r1/ouster/points", "/r2", [], False),
        ("/r22/points", "/r2", [], False),
        ("/fleet/r1/imu", "/fleet/r2", [], False),
        ("/fleet/r2/imu", "/fleet/r2/slam", [], True),
        ("/ouster/points", "/r2", ["/dlio/odom_imu"], False),
        ("/ouster/points", "/livox", ["/ouster/dlio/odom_imu"], False),
    ],
)
def test_whose_topic_it_is(topic, namespace, others, is_taken):
    assert may_take(topic, namespace, others) == is_taken


def test_the_example_gives_the_wheels_a_covariance(probe):
    examples, heard = Path(__file__).parents[2] / "examples", probe.listen("/wheel/odometry_with_covariance", Odometry)
    recipe = ["--ros-args", "--params-file", examples / "robot_localization.yaml"]
    probe.start(command=[sys.executable, examples / "wheel_covariance.py", *recipe])
    message = wheels_message(START_NS, (1, 0, 0))
    message.twist.covariance[35] = 1.0
    probe.play([("/wheel/odometry", n * 10**8, message) for n in range(10)])
    assert probe.wait(lambda: heard)[0].twist.covariance[::7] == pytest.approx([0.0025] * 5 + [1.0])
