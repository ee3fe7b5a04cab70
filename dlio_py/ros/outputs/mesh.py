"""~/mesh: a marker for each chunk of the mesh, sent when it changes. It is built on the worker's thread."""

from __future__ import annotations

import math
import struct
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
from geometry_msgs.msg import Point, Vector3
from rclpy.node import Node
from rclpy.serialization import serialize_message
from std_msgs.msg import ColorRGBA, Header
from visualization_msgs.msg import Marker, MarkerArray

from dlio_py.common.errors import DlioError
from dlio_py.common.log_once import LogOnce
from dlio_py.config.schema import Config
from dlio_py.mapping.mesh.changes import Change, MeshChanges
from dlio_py.mapping.mesh.chunks import Chunk, load_libraries
from dlio_py.mapping.tiled_map import TiledMap
from dlio_py.odometry.estimate import Step
from dlio_py.pipeline import Pipeline
from dlio_py.ros import messages
from dlio_py.ros.endpoints import advertise
from dlio_py.ros.worker import DeferredPublisher, Worker

_PERIOD = 0.1  # s between two messages, at least
_RUN_SECONDS = 0.5  # after which what has been found is sent
_MESSAGE_TRIANGLES = 12_000  # 88 bytes each
_DEPTH = 20  # messages: each holds only changes, so none may be lost
_TRAIL_STEP = 5.0  # m between the places around which changes are looked for
_OVERHEAD = -0.5  # the z of a normal below which a face is a ceiling, which would hide a room from above
# RViz's own lamp leaves a room's inside black, so faces are shaded here: RGBA = _GREY + normal @ _LIGHT.
_GREY = np.array([0.6, 0.62, 0.66, 1.0])
_LIGHT = np.array([[0.26, 0.22, 0.14, 0.0], [0.1, 0.13, 0.17, 0.0], [-0.22, -0.2, -0.18, 0.0]])
_STAND_IN = -1.2345678912345e300  # the coordinates of three points that mark where a marker's own go


class MeshOutput:
    """Publishes on ~/mesh the chunks that its subscribers lack, or that have changed."""

    def __init__(self, node: Node, config: Config, log: LogOnce, worker: Worker) -> None:
        self._node, self._config, self._log = node, config, log
        self._publisher = advertise(node, MarkerArray, "~/mesh", _DEPTH, latched=True)
        self._libraries: Future[None] | None = None
        self._latest: tuple[Step, Pipeline] | None = None
        self._begin()
        worker.deferred.append(DeferredPublisher([self._publisher], _PERIOD, self._publish, self._has_more))

    def on_step(self, step: Step, pipeline: Pipeline) -> None:
        self._latest, position = (step, pipeline), step.estimate.pose[:3, 3]
        is_new_place = not self._trail or math.dist(position, self._trail[-1]) > _TRAIL_STEP
        if step.change.is_keyframe and self._tiled_map is not None and is_new_place:
            self._trail.append(position)

    def on_restart(self, time_jumped: bool) -> None:
        if self._ids:
            wipe = Marker(header=Header(frame_id=self._config.frames.odom), action=Marker.DELETEALL)
            self._publisher.publish(MarkerArray(markers=[wipe]))
        self._latest = None
        self._begin()

    def _begin(self) -> None:
        self._changes, self._ids = MeshChanges(), dict[tuple[Chunk, str], int]()
        self._tiled_map: TiledMap | None = None  # the one that subscribers have been following
        self._audience: set[bytes] = set()
        self._trail: list[np.ndarray] = []  # where the map has grown since it was last looked at
        self._tile: Iterator[Change | None] | None = None

    def _has_more(self) -> bool:
        """Also notices newcomers, who need everything. A count would miss one who takes another's place."""
        count = self._publisher.get_subscription_count()
        readers = self._node.get_subscriptions_info_by_topic(self._publisher.topic_name) if count else []
        audience = {bytes(reader.endpoint_gid) for reader in readers} | {str(n).encode() for n in range(count)}
        if not audience or not audience <= self._audience:
            self._tiled_map = None
        self._audience = audience
        if not audience or self._latest is None or not self._has_libraries():
            return False
        return self._tiled_map is None or self._tile is not None or self._changes.is_behind

    def _has_libraries(self) -> bool:
        if self._libraries is None:  # loading them here would hold up a scan or two
            loader = ThreadPoolExecutor(1, "dlio-mesh")
            self._libraries = loader.submit(load_libraries)
            loader.shutdown(wait=False)
        try:
            return self._libraries.done() and self._libraries.result() is None
        except DlioError as error:
            self._log.warn("mesh.extra", f"Nothing is published on {self._publisher.topic_name}. {error}")
            return False

    def _publish(self) -> Iterator[None]:
        if self._latest is None or not self._has_libraries():
            return
        step, pipeline = self._latest
        tiled_map, found, triangles, deadline = pipeline.tiled_map, [], 0, time.monotonic() + _RUN_SECONDS
        self._catch_up(tiled_map)
        while triangles < _MESSAGE_TRIANGLES and time.monotonic() < deadline:
            yield
            if self._tile is None and not self._changes.is_behind:
                break
            self._tile = self._tile or self._changes.next_tile(tiled_map, step.estimate.pose[:3, 3])
            change = next(self._tile, StopIteration)
            if isinstance(change, tuple):
                found.append(change)
                triangles += len(change[1].triangles)
            elif change is StopIteration:
                self._tile = None
        if found:
            self._publisher.publish(self._message(found, step.estimate.stamp_ns))

    def _catch_up(self, tiled_map: TiledMap) -> None:
        if tiled_map is not self._tiled_map:
            self._tiled_map, self._tile = tiled_map, None
            self._changes.repeat_all(tiled_map)
        self._changes.look_near(tiled_map, self._trail, self._config.scan.max_range + _TRAIL_STEP)
        self._trail = []

    def _message(self, changes: Sequence[Change], stamp_ns: int) -> bytes:
        header, markers, shapes = messages.header(stamp_ns, self._config.frames.odom), [], []
        for chunk, part in changes:
            corners = part.vertices[part.triangles]
            is_ceiling = _normals(corners)[:, 2] < _OVERHEAD
            for name, own in (("mesh", corners[~is_ceiling]), ("ceiling", corners[is_ceiling])):
                if len(own) or (chunk, name) in self._ids:
                    marker = Marker(header=header, ns=name, id=self._ids.setdefault((chunk, name), len(self._ids)))
                    marker.type, marker.action = Marker.TRIANGLE_LIST, Marker.ADD if len(own) else Marker.DELETE
                    marker.scale, marker.frame_locked = Vector3(x=1.0, y=1.0, z=1.0), True
                    marker.color = ColorRGBA(r=1.0, g=1.0, b=1.0, a=1.0)
                    markers.append(marker)
                    shapes.append(own)
        return _serialized(markers, shapes)


def _normals(corners: np.ndarray) -> np.ndarray:
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    return normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), np.finfo(float).tiny)


def _serialized(markers: Sequence[Marker], corners: Sequence[np.ndarray]) -> bytes:
    """A MarkerArray whose points and face colours are spliced in as bytes: objects would take a hundred times longer.

    Both take a multiple of 8 bytes, so whatever follows them stays aligned, in any version of the message.
    """
    for marker, points in zip(markers, corners, strict=True):
        marker.points = [Point(x=_STAND_IN, y=_STAND_IN, z=_STAND_IN)] * 3 if len(points) else []
    no_colors = struct.pack("=I", 0)
    mark = struct.pack("=d", _STAND_IN) * 9 + no_colors
    *heads, tail = serialize_message(MarkerArray(markers=markers)).split(mark)
    pieces = []
    for head, points in zip(heads, (points for points in corners if len(points)), strict=True):
        count = struct.pack("=I", points.size // 3)
        is_padded = head[-8:-4] == struct.pack("=I", 3)  # otherwise this is `frame_locked`, which is 0 or 1
        pieces += [head[:-8], count, head[-4:]] if is_padded else [head[:-4], count]
        colors = (_GREY + _normals(points) @ _LIGHT).astype(np.float32)
        pieces += [points.tobytes(), struct.pack("=I", len(colors)), colors.tobytes()]
    return b"".join([*pieces, tail])
