"""The signed distance that neural points and a decoder stand for, and how both are fitted to rays.

Each of the nearest neural points gives the height above its plane, plus what the decoder makes of its feature and of
the way to it. These are blended with weights that fall to zero before the next point takes over.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import cKDTree

from dlio_py.mapping.dense import VIEW
from dlio_py.survey.neural.points import FEATURE, GRAZING, LONGEST, NORMAL, REACH, SPACING

NEAREST, HIDDEN = 8, 16  # neural points that are blended; the decoder's width
RADIUS = LONGEST / 2 + 4  # cells from a neural point at which the field ends
FLUSH = 0.12  # cells; of planes that are farther apart, as a thin wall's faces are, the nearer one counts most
# Cells: a sample's most off the surface, and along its ray. With more in front than behind, clutter would shrink.
BAND, ALONG = 0.15, 1.0
SIGMA = 0.2  # cells; the scale of the logistic function that turns a distance into a chance of being outside
RETURNS_PER_POINT, SAMPLES_PER_RAY = 8, 3
EPOCHS, FEWEST_STEPS, BATCH = 8, 30, 2048
FEATURE_RATE, DECODER_RATE, DECAY = 0.1, 0.02, 0.2  # Adam's steps; an L1 pull on features, so that planes stay flat


class Near(NamedTuple):
    """The nearest neural points of N places."""

    rows: torch.Tensor  # (N, NEAREST)
    ways: torch.Tensor  # (N, NEAREST, 4): the way from each, kept below 1 in length, and the height above its plane
    weights: torch.Tensor  # (N, NEAREST), which add up to 1


class Decoder:
    """A perceptron with one hidden layer, which all tiles share."""

    def __init__(self) -> None:
        rng, size = np.random.default_rng(0), FEATURE.stop - FEATURE.start
        layers = rng.normal(0, 0.4, (size, HIDDEN)), rng.normal(0, 0.5, (4, HIDDEN)), rng.normal(0, 0.1, HIDDEN)
        self.layers = [torch.tensor(layer, dtype=torch.float32) for layer in layers]

    def __call__(self, features: torch.Tensor, near: Near) -> torch.Tensor:
        of_feature, of_way, output = (layer.to(features.dtype) for layer in self.layers)
        place = near.ways @ of_way
        own = features.index_select(0, near.rows.flatten()).view(*near.rows.shape, -1) @ of_feature
        # A feature of zero leaves the plane as it is.
        return ((near.ways[..., 3] + ((own + place).relu() - place.relu()) @ output) * near.weights).sum(1)


class NeuralField:
    """Of one tile, from the neural points within RADIUS of it."""

    def __init__(self, points: np.ndarray, decoder: Decoder) -> None:
        self.points, self._decoder, self._tree = points, decoder, cKDTree(points[:, :3])
        self._places, self._normals = torch.tensor(points[:, :3]), torch.tensor(points[:, NORMAL])

    def at(self, places: np.ndarray) -> np.ndarray:
        """(2, N): the signed distance, and how far each place lies beyond the gaps that its neural points may span.

        It is found in float64 and rounded, so that two tiles agree to the last bit on their border.
        """
        found, features = np.empty((2, len(places)), np.float32), torch.tensor(self.points[:, FEATURE])
        for start in range(0, len(places), BATCH):
            near, beyond = self._near(places[start : start + BATCH])
            found[:, start : start + BATCH] = np.round([self._decoder(features, near).numpy(), beyond], 4)
        return found

    def fit(self, returns: np.ndarray, with_decoder: bool) -> None:
        """Moves the features, by the binary cross-entropy of samples on these returns' rays."""
        rng = np.random.default_rng(0)
        places, labels = self._samples(returns[rng.permutation(len(returns))], rng)
        rows, ways, weights = self._near(places)[0]
        ways, weights, chances = ways.float(), weights.float(), torch.sigmoid(torch.tensor(labels / SIGMA).float())
        features = torch.tensor(self.points[:, FEATURE], dtype=torch.float32, requires_grad=True)
        layers = [layer.requires_grad_() for layer in self._decoder.layers if with_decoder]
        groups = [{"params": [features], "lr": FEATURE_RATE}, {"params": layers, "lr": DECODER_RATE}]
        steps, batch = max(EPOCHS * len(places) // BATCH, FEWEST_STEPS), min(BATCH, len(places))
        optimizer = torch.optim.Adam(groups)
        schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, steps)
        for _ in range(steps):
            some = torch.tensor(rng.integers(len(places), size=batch))
            distances = self._decoder(features, Near(rows[some], ways[some], weights[some]))
            loss = torch.nn.functional.binary_cross_entropy_with_logits(distances / SIGMA, chances[some])
            optimizer.zero_grad()
            (loss + DECAY * features.abs().mean()).backward()
            optimizer.step()
            schedule.step()
        for layer in layers:
            layer.requires_grad_(False)
        self.points[:, FEATURE] = features.detach().numpy()

    def _samples(self, returns: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Places on the rays, and their signed distances: the way along the ray, times the cosine of incidence."""
        returns = returns[: RETURNS_PER_POINT * len(self.points)]
        rows, _, weights = self._near(returns[:, :3])[0]
        normals = self.points[rows.numpy()[np.arange(len(rows)), weights.argmax(1).numpy()], NORMAL]
        cosines = np.maximum(np.abs((normals * returns[:, VIEW]).sum(1)), GRAZING)[:, None]
        along = rng.uniform(-BAND, BAND, (len(returns), SAMPLES_PER_RAY)) / np.maximum(cosines, BAND / ALONG)
        along[:, 0] = 0.0
        places = returns[:, None, :3] + along[..., None] * returns[:, None, VIEW]
        return places.reshape(-1, 3), (along * cosines).ravel()

    def _near(self, places: np.ndarray) -> tuple[Near, np.ndarray]:
        distances, found = self._tree.query(places, NEAREST + 1, distance_upper_bound=RADIUS)
        distances, found = np.minimum(distances, RADIUS), found[:, :-1] % len(self.points)
        beyond = np.where(distances[:, :-1] < RADIUS, distances[:, :-1] - self.points[found, REACH] / 2, RADIUS).min(1)
        rows, squares = torch.from_numpy(found), torch.from_numpy(distances**2)
        ways, (squares, last) = torch.from_numpy(places)[:, None] - self._places[rows], squares.split(NEAREST, 1)
        heights = (ways * self._normals[rows]).sum(2, keepdim=True)
        weights = (last - squares) / ((squares + (SPACING / 4) ** 2) * (heights[..., 0].square() + FLUSH**2))
        ways = torch.cat([ways / (squares[..., None] + SPACING**2).sqrt(), heights], 2)
        return Near(rows, ways, weights / (weights.sum(1, keepdim=True) + 1e-12)), beyond - SPACING
