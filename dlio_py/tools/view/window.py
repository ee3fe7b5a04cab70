"""A scene in a window."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from dlio_py.common.errors import DlioError
from dlio_py.common.extras import load
from dlio_py.mapping.mesh.chunks import Mesh
from dlio_py.tools.interrupts import Interrupts
from dlio_py.tools.view.scene import PATH_COLOR, UP, Scene, read_scene

_KEYS = "1 to 4 hide or show the map, the mesh, the path and the dense cloud; Q quits."
_WITHOUT_WINDOW = "Without a display, `--picture FILE.png` draws the same view."


def show(place: Path, say: Callable[[str], None]) -> None:
    """Returns when the window is closed."""
    if place.exists() and sys.platform == "linux" and not (os.getenv("DISPLAY") or os.getenv("WAYLAND_DISPLAY")):
        raise DlioError(f"There is no display: DISPLAY is not set. Run this on a desktop. {_WITHOUT_WINDOW}")
    scene, title, o3d = read_scene(place), f"dlio: {place}", load("open3d", "`dlio view`")
    say(f"Drag to turn, Ctrl-drag to move, scroll to zoom. {_KEYS}")
    window = o3d.visualization.VisualizerWithKeyCallback()
    if not window.create_window(title.encode(errors="replace").decode(), 1280, 800):
        raise DlioError(f"Cannot open a window on the display. Check DISPLAY and the OpenGL driver. {_WITHOUT_WINDOW}")
    try:
        cloud = _cloud(o3d, scene.points, 0.6 * scene.colors(scene.points))
        surface = _surface(o3d, scene.mesh, scene.colors(scene.mesh.vertices, scene.greys).clip(0, 1))
        tube = scene.tube()
        layers = (cloud, surface, _surface(o3d, tube, np.tile(PATH_COLOR, (len(tube.vertices), 1))))
        for key, layer in zip("1234", (*layers, _cloud(o3d, scene.dense[:, :3], scene.dense_colors())), strict=True):
            if not layer.is_empty():
                _add_layer(window, layer, key)
        window.get_render_option().point_size = 1.0
        _aim(window.get_view_control(), scene)
        with Interrupts(deferred=True, insist=False) as interrupts:
            window.register_animation_callback(lambda _: bool(interrupts.requested and window.close()))
            window.run()
    finally:
        window.destroy_window()


def _cloud(o3d: Any, points: np.ndarray, colors: np.ndarray) -> Any:
    cloud = o3d.geometry.PointCloud(o3d.utility.Vector3dVector(np.ascontiguousarray(points)))
    cloud.colors = o3d.utility.Vector3dVector(colors)
    return cloud


def _surface(o3d: Any, mesh: Mesh, colors: np.ndarray) -> Any:
    vertices, triangles = o3d.utility.Vector3dVector(mesh.vertices), o3d.utility.Vector3iVector(mesh.triangles)
    surface = o3d.geometry.TriangleMesh(vertices, triangles)
    surface.vertex_colors = o3d.utility.Vector3dVector(colors)
    return surface.compute_vertex_normals()


def _add_layer(window: Any, layer: Any, key: str) -> None:
    is_shown = True

    def toggle(_: Any) -> bool:
        nonlocal is_shown
        is_shown = not is_shown
        (window.add_geometry if is_shown else window.remove_geometry)(layer, reset_bounding_box=False)
        return True

    window.add_geometry(layer)
    window.register_key_callback(ord(key), toggle)


def _aim(view: Any, scene: Scene) -> None:
    low, high, front = scene.frame()
    everything = np.vstack([scene.points, scene.mesh.vertices, scene.path, scene.dense[:, :3]])
    view.set_lookat((low + high) / 2)
    view.set_front(front)
    view.set_up(UP)
    view.set_zoom(0.55 * np.linalg.norm(high - low) / max(np.ptp(everything, axis=0).max(), 1e-3))
