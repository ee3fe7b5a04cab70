"""A scene ray-cast into a PNG file, which needs no display or graphics driver."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from dlio_py.common.atomic import replacing
from dlio_py.common.extras import load
from dlio_py.tools.view.scene import PATH_COLOR, UP, Scene

WIDTH, HEIGHT = 1200, 700  # pixels
_SAMPLES = 2  # along a pixel's edge
_SUN = np.array([0.3, -0.5, 0.81])


def write_picture(path: Path, scene: Scene) -> None:
    o3d = load("open3d", "`dlio view`")
    front, tube = scene.frame()[2], scene.tube()
    corners = [scene.mesh.vertices[scene.mesh.triangles[:, n]].astype(np.float32) for n in range(3)]
    facing = np.cross(corners[1] - corners[0], corners[2] - corners[0]) @ front > 0  # opens rooms to the view
    caster = o3d.t.geometry.RaycastingScene()
    for vertices, triangles in ((scene.mesh.vertices, scene.mesh.triangles[facing]), tube):
        if len(triangles):
            last = caster.add_triangles(vertices.astype(np.float32), triangles.astype(np.uint32))
    pixels = np.ones((HEIGHT * _SAMPLES, WIDTH * _SAMPLES, 3), np.float32)
    rays = _rays(scene)
    if not facing.any():
        _splat(pixels, rays.reshape(*pixels.shape[:2], 6), scene)
    if facing.any() or len(tube.triangles):
        greys = scene.greys[scene.mesh.triangles[facing]].mean(1) if len(scene.greys) else scene.greys
        _paint(pixels.reshape(-1, 3), rays, caster, scene, greys, last if len(tube.triangles) else -1)
    image = Image.fromarray((255 * pixels.clip(0, 1)).astype(np.uint8)).reduce(_SAMPLES)
    with replacing(path) as file:
        image.quantize(256).save(file, "PNG", optimize=True)


def _rays(scene: Scene) -> np.ndarray:
    """Parallel ones, a row of origin and direction for each sample, which frame the scene."""
    low, high, front = scene.frame()
    right = np.cross(UP, front) / np.linalg.norm(np.cross(UP, front))
    axes = np.array([right, np.cross(front, right)])
    shown = scene.mesh.vertices if len(scene.mesh.vertices) else scene.dense[:, :3]
    inside = shown[((shown >= low - 1) & (shown <= high + 1)).all(1)]
    flat = np.vstack([inside, scene.path, (low + high) / 2]) @ axes.T
    middle, step = (flat.min(0) + flat.max(0)) / 2, 1.04 * max(*np.ptp(flat, axis=0) / (WIDTH, HEIGHT), 1e-3) / _SAMPLES
    rows, columns = np.indices((HEIGHT * _SAMPLES, WIDTH * _SAMPLES), np.float32).reshape(2, -1)
    places = middle + step * np.c_[columns - WIDTH * _SAMPLES / 2, HEIGHT * _SAMPLES / 2 - rows]
    origins = places @ axes + front * (front @ (low + high) / 2 + np.linalg.norm(high - low) + 10)
    return np.c_[origins, np.broadcast_to(-front, origins.shape)].astype(np.float32)


def _splat(pixels: np.ndarray, rays: np.ndarray, scene: Scene) -> None:
    """The dense cloud, the nearest points last."""
    start = rays[0, 0].astype(float)
    axes = np.array(
        [(rays[-1, 0] - start)[:3] / (len(rays) - 1), (rays[0, -1] - start)[:3] / (rays.shape[1] - 1), start[3:]]
    )
    row, column, depth = np.linalg.solve(axes.T, (scene.dense[:, :3] - start[:3]).T)
    is_shown = (row >= 0) & (row < len(rays)) & (column >= 0) & (column < rays.shape[1])
    order = np.flatnonzero(is_shown)[np.argsort(-depth[is_shown])]
    blocks = pixels.reshape(HEIGHT, _SAMPLES, WIDTH, _SAMPLES, 3)
    blocks[row[order].astype(int) // _SAMPLES, :, column[order].astype(int) // _SAMPLES] = scene.dense_colors()[
        order, None, None
    ]


def _paint(pixels: np.ndarray, rays: np.ndarray, caster: Any, scene: Scene, greys: np.ndarray, path_id: int) -> None:
    """`greys` are those of the mesh's triangles."""
    hits = {name: values.numpy() for name, values in caster.cast_rays(rays).items()}
    is_hit = np.isfinite(hits["t_hit"])
    points = rays[is_hit, :3] + rays[is_hit, 3:] * hits["t_hit"][is_hit, None]
    normals = hits["primitive_normals"][is_hit]
    to_sun = np.c_[points + 0.05 * normals, np.broadcast_to(_SUN, points.shape)].astype(np.float32)
    sunlight = np.maximum(normals @ _SUN, 0) * ~caster.test_occlusions(to_sun).numpy().astype(bool)
    greys = greys.take(hits["primitive_ids"][is_hit], mode="clip") if len(greys) else greys
    colors = np.where((hits["geometry_ids"][is_hit] == path_id)[:, None], PATH_COLOR, scene.colors(points, greys))
    pixels[is_hit] = colors * (0.62 + 0.1 * normals[:, 2] + 0.4 * sunlight)[:, None]
