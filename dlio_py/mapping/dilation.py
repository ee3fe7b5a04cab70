"""Growing the set pixels of an image."""

from __future__ import annotations

import numpy as np

from dlio_py.jit.compiler import kernel


def dilated(image: np.ndarray, pixels: int) -> np.ndarray:
    """In all eight directions."""
    image = image.copy()
    _dilate(image.view(np.uint8), pixels, np.zeros((len(image), image.shape[1] + 2), np.uint8))
    return image


@kernel
def _dilate(image: np.ndarray, pixels: int, padded: np.ndarray) -> None:
    rows, columns = image.shape
    for _ in range(pixels):
        for y in range(rows):
            below, here, above, wider = image[max(y - 1, 0)], image[y], image[min(y + 1, rows - 1)], padded[y]
            for x in range(columns):
                wider[x + 1] = below[x] | here[x] | above[x]
        for y in range(rows):
            here, wider = image[y], padded[y]
            for x in range(columns):
                here[x] = wider[x] | wider[x + 1] | wider[x + 2]
