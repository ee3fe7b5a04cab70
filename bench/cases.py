"""Rigs that users bring, each with its right answer: python cases.py SEED 'dlio run' [CASE...]"""

import json
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path

import bagio
import numpy as np
import referee
from scipy.spatial.transform import Rotation, Slerp

EPOCH, G, SECONDS = 1_750_000_000, 9.80665, 30


@dataclass
class Rig:
    imu: np.ndarray  # seconds from EPOCH, accel, gyro
    scans: list  # points, seconds from EPOCH
    xyz: np.ndarray
    turn: Rotation
    truth: np.ndarray  # TUM rows, in seconds from EPOCH
    folder: Path
    layout: str = "relative"
    frame: str = "laser"
    tf: str = "/tf_static"
    joint: object = None  # seconds -> the LiDAR's rotation on its mount, as /tf reports it
    options: tuple = ()
    map: np.ndarray | None = None  # points to localize in
    imu_clock: object = lambda t: t  # true seconds -> stamps. Messages arrive by the true time
    lidar_clock: object = lambda t: t
    jitter: float = 0.0  # s: each cloud's stamp is late by up to this
    others: list = field(default_factory=list)  # further LiDARs on the same topic: frame, xyz, turn, scans


@dataclass
class Right:
    """A run must keep the limits, finish with a warning that matches `cause`, or stop with status 2 and a message that matches `refusal`. It must never say `wrong`."""

    sequence: str = "revisit"
    ate: float = 0.03  # m
    tilt: float = 5.0  # deg
    blocked: float = 0.05  # the share of the path that the Nav2 grid marks as occupied
    cause: str = ""
    refusal: str = ""
    wrong: str = ""


def pose(r, t):
    t = np.clip(t, r.truth[0, 0], r.truth[-1, 0])
    position = np.column_stack([np.interp(t, r.truth[:, 0], r.truth[:, i]) for i in (1, 2, 3)])
    return position, Slerp(r.truth[:, 0], Rotation.from_quat(r.truth[:, 4:]))(t)


def in_world(r, points, t):
    instants, which = np.unique(t, return_inverse=True)
    position, attitude = pose(r, instants)
    return (
        position[which]
        + np.einsum("nij,nj->ni", attitude.as_matrix()[which], r.turn.apply(points) + r.xyz)
        - r.truth[0, 1:4]
    )


def carry(r, low, high):
    """A box, in the LiDAR's frame, that travels with the sensor and hides what lies behind it."""
    rng = np.random.default_rng(0)
    for i, (points, t) in enumerate(r.scans):
        with np.errstate(all="ignore"):
            a, b = np.array(low) / points, np.array(high) / points
        near, far = np.minimum(a, b).max(1), np.maximum(a, b).min(1)
        share = np.where((near > 0) & (near < np.minimum(far, 1)), near * rng.normal(1, 0.01, len(t)), 1)
        r.scans[i] = points * share[:, None], t


def sound(r):
    pass


def body_in_view(r):
    carry(r, (-1.6, -0.6, -1), (-0.55, 0.6, 1.2))


def gravity_removed(r):
    r.imu[:, 1:4] -= pose(r, r.imu[:, 0])[1].inv().apply([0, 0, G])


def gravity_removed_moving(r):
    gravity_removed(r)
    r.imu, r.scans = r.imu[r.imu[:, 0] > 8], [s for s in r.scans if s[1][0] > 8]


def accel_negated(r):
    r.imu[:, 1:4] *= -1


def gyro_bias(r):
    r.imu[:, 4:] += (0.1, -0.06, 0.08)


def accel_bias(r):
    r.imu[:, 1:3] += (0.5, -0.4)


def extrinsic_on_tf(r):
    r.tf = "/tf"


def times_in_10_us(r):
    r.layout = "10 us"


def cloud_in_world(r):
    r.scans, r.imu, r.frame, r.tf, r.layout = [(in_world(r, *s), s[1]) for s in r.scans], r.imu[:0], "map", "", "none"


def nodding_lidar(r):
    """The mount's joint is on /tf, and nods by 17 degrees."""
    r.tf, r.joint = "/tf", lambda t: Rotation.from_rotvec(np.multiply.outer(0.3 * np.sin(0.4 * t), (0, 1, 0)))
    r.scans = [(r.joint(t).inv().apply(points), t) for points, t in r.scans]


CASES = {
    sound: Right(wrong="."),  # the control: no warning at all
    body_in_view: Right("office"),
    gravity_removed_moving: Right(
        ate=0.4, tilt=10, blocked=0.5, refusal="gravity"
    ),  # as good as with `imu.topic: none`
    accel_negated: Right(refusal=r"\bsign\b|negated"),
    gyro_bias: Right(wrong="gyro_unit|is in deg/s"),
    accel_bias: Right("office", tilt=1.5, cause="accel.*bias"),
    extrinsic_on_tf: Right(),
    times_in_10_us: Right(wrong="IMU's stamps are"),
    cloud_in_world: Right(refusal="world frame|own frame"),
    nodding_lidar: Right(tilt=2),
}


def write(r, bag):
    rng, lidars, vector = np.random.default_rng(0), [(r.frame, r.xyz, r.turn, r.scans), *r.others], bagio.MSG["Vector3"]
    ticks = {"/tf": np.arange(0, r.truth[-1, 0], 0.02), "/tf_static": [0.0], "": []}[r.tf]
    events = [(t, 0, None) for t in ticks] + [(row[0] + 0.001, 1, row) for row in r.imu]
    events += [
        (s[1].max() + 0.012 + late, 2, (frame, *s, late))
        for frame, _, _, scans in lidars
        for s in scans
        for late in [rng.uniform(0, r.jitter)]
    ]
    with bagio.BagWriter(bag) as out:
        for arrival, kind, item in sorted(events, key=lambda e: e[:2]):
            arrival_ns = ns(arrival)
            if kind == 0:
                mounts = {
                    frame: bagio.MSG["Transform"](
                        vector(*xyz), bagio.MSG["Quaternion"](*(turn * r.joint(arrival) if r.joint else turn).as_quat())
                    )
                    for frame, xyz, turn, _ in lidars
                }
                out.write(
                    r.tf,
                    arrival_ns,
                    bagio.MSG["TFMessage"](
                        [
                            bagio.MSG["TransformStamped"](bagio._header(arrival_ns, "imu"), *mount)
                            for mount in mounts.items()
                        ]
                    ),
                )
            elif kind == 1:
                out.imu("/imu/data", "imu", ns(r.imu_clock(item[0])), item[4:], item[1:4], arrival_ns=arrival_ns)
            else:
                frame, points, t, late = *item[:2], r.lidar_clock(item[2]), item[3]
                stamp, times = {
                    "relative": (t.max(), ("f4", 12, t - t.max())),
                    "10 us": (t.min(), ("u2", 12, (t - t.min()) * 1e5)),
                    "packet": (t.max(), ("f4", 12, (t - t.min()) % 0.001327)),
                    "none": (t.max(), None),
                }[r.layout]
                out.cloud(
                    "/points",
                    frame,
                    ns(stamp + late),
                    bagio.records(points[None], 16, **{"time": times} if times else {}),
                    arrival_ns=arrival_ns,
                )
    if r.map is not None:
        header = f"VERSION 0.7\nFIELDS x y z\nSIZE 4 4 4\nTYPE F F F\nCOUNT 1 1 1\nWIDTH {len(r.map)}\nHEIGHT 1\nPOINTS {len(r.map)}\nDATA ascii"
        np.savetxt(bag.parent / "site.pcd", r.map, "%.8g", header=header, comments="")
        r.options += "--map", bag.parent / "site.pcd"


def ns(t):
    return EPOCH * 10**9 + round(t * 1e9)


def blocked_share(out, path):
    if not (out / "map.pgm").exists():
        return 0.0
    text, image = (out / "map.yaml").read_text(), (out / "map.pgm").read_bytes()
    cell, origin = (json.loads(re.search(rf"{key}: (.*)", text)[1]) for key in ("resolution", "origin"))
    width, height = map(int, image.split(None, 3)[1:3])
    column, row = ((path[:, :2] - origin[:2]) / cell).astype(int).clip(0, (width - 1, height - 1)).T
    return float((np.frombuffer(image[-width * height :], "u1").reshape(height, width)[::-1][row, column] == 0).mean())


def simulate(name, seed):
    """`pair`: two 16-beam LiDARs, 50 ms apart. `planar`: a level 2D laser on a wheeled robot, indoors."""
    folder = referee.CACHE / f"{name}-{seed}"
    if not (folder / "info.json").exists():
        import scenes
        import sequences as s

        rear = replace(s._VLP16, topic="/rear", frame="rear", xyz=(-0.6, 0, 0.15), rpy_deg=(0, 0, 180), phase_s=0.05)
        flat = replace(s._VLP16, beams=2, columns=700, elevation_deg=(0, 0), max_range=30)
        s.SEQUENCES["pair"] = replace(s.SEQUENCES["revisit"], seconds=20, lidars=(s._VLP16, rear))
        s.SEQUENCES["planar"] = s.Sequence(
            scenes.office, s._moves(scenes.corridor, 1.0, 0.0, (0.002, 0.002, 0.1), 0.5), 30, (flat,), "/imu/data", 100
        )
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        s.generate(name, seed, folder)
    return folder


@cache
def clean(sequence, seed):
    folder = (simulate if sequence in ("pair", "planar") else referee.prepare)(sequence, seed)
    info, truth = (
        json.loads((folder / "info.json").read_text()),
        np.loadtxt(folder / "truth.tum") - np.r_[EPOCH, np.zeros(7)],
    )
    read = [s for s in bagio.read(folder, info) if s[1][0] < EPOCH + SECONDS]
    return (
        np.concatenate([s[2] for s in read]) - np.r_[EPOCH, np.zeros(6)],
        [(p, t - EPOCH) for p, t, _ in read],
        info,
        truth,
        folder,
    )


def main(seed, command, *only, cases=CASES):
    cases, failed = {case: right for case, right in cases.items() if not only or case.__name__ in only}, []
    for case, right in cases.items():
        imu, scans, info, truth, folder = clean(right.sequence, int(seed))
        rig = Rig(imu.copy(), list(scans), np.array(info["xyz"]), Rotation.from_quat(info["quat"]), truth, folder)
        case(rig)
        truth = np.c_[rig.lidar_clock(truth[:, 0]) + rig.jitter / 2, truth[:, 1:]]
        with tempfile.TemporaryDirectory() as scratch:
            bag, out, (ate, tilt, blocked) = Path(scratch) / "bag", Path(scratch) / "out", [np.inf] * 3
            write(rig, bag)
            done = subprocess.run(
                ["timeout", "300", *shlex.split(command), bag, "-o", out, *rig.options], capture_output=True, text=True
            )
            if done.returncode == 0:
                estimate = np.loadtxt(out / "trajectory.tum", ndmin=2) - np.r_[EPOCH, np.zeros(7)]
                if len(estimate) >= 0.8 * len(rig.scans):
                    ate, tilt, blocked = (
                        referee.ate(estimate, truth),
                        referee.tilt(estimate, truth),
                        blocked_share(out, estimate[:, 1:4]),
                    )
        said = " ".join(re.findall(r"(?:warning|error): (.*)", done.stderr))
        named, refused, misled = (
            bool(pattern and re.search(pattern, said)) for pattern in (right.cause, right.refusal, right.wrong)
        )
        named = (named and done.returncode in ((0, 3) if rig.map is not None else (0,))) or (
            refused and done.returncode == 2
        )
        good = (
            (named or (ate <= right.ate and tilt <= right.tilt and blocked <= right.blocked))
            and not misled
            and "Traceback" not in done.stderr
        )
        note = (
            f'wrongly says "{re.search(right.wrong, said)[0]}"'
            if misled
            else "names the cause"
            if named
            else f'says "{said[:60]}"'
            if said
            else "silent"
        )
        print(
            f"{case.__name__:28}{'ok  ' if good else 'FAIL'} status {done.returncode} ATE {ate:.3f} ({right.ate}) tilt {tilt:.1f} ({right.tilt}) "
            f"blocked {blocked:.2f} ({right.blocked}) {note}",
            flush=True,
        )
        failed += [] if good else [case.__name__]
    print(f"{len(cases) - len(failed)}/{len(cases)} cases right; failing: {' '.join(failed) or 'none'}")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
