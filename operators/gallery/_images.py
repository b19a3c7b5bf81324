"""A synthetic image, and the graph of an image's patches."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy  # which loads the slow scipy.spatial on first use
import scipy.sparse as sp
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from operators._common import Array, as_numbers
from operators.gallery._arguments import Seed, Shape, as_shape, as_size

_SMALLEST = 3  # radius of a leaf, in pixels


def dead_leaves(shape: Shape, *, rng: Seed = 0) -> Array:
    """An image of overlapping discs, with gray levels from 0 to 1.

    Their radii have the density 1 / r³, which gives the image edges at all scales. So its singular
    values fall slowly, as those of a photograph do.

    Examples
    --------
    >>> image = ops.gallery.dead_leaves((200, 300))
    >>> bool(0 <= image.min() < image.max() <= 1)
    True
    """
    (m, n), generator = as_shape(shape), np.random.default_rng(rng)
    image = np.full((m, n), 0.5)
    largest = max(_SMALLEST, min(m, n) / 4)
    for y, x, size, gray in generator.random((m * n // 100 + 1, 4)) * (m, n, 1, 1):
        r = (size / _SMALLEST**2 + (1 - size) / largest**2) ** -0.5
        rows, cols = (
            slice(max(0, int(c - r)), min(end, int(c + r) + 1)) for c, end in ((y, m), (x, n))
        )
        i, j = np.ogrid[rows, cols]
        image[rows, cols][(i - y) ** 2 + (j - x) ** 2 < r**2] = gray
    return image


def patch_graph(image: ArrayLike, *, sigma: float = 50.0, neighbors: int = 7) -> Any:
    """The normalized adjacency matrix of an image's patches (Halko, Martinsson and Tropp, 7.2).

    It is the sparse symmetric matrix D^(-1/2) W D^(-1/2), of norm 1, where D has the row sums of W.

    Parameters
    ----------
    image : array_like, 2-D
        Each pixel has the 5 x 5 patch around it, which is mirrored at the border.
    sigma : float
        Two patches a distance d apart have the weight ``exp(-d**2 / sigma**2)``.
    neighbors : int
        W keeps the weights that are among so many largest of their row, or of their column.

    Examples
    --------
    >>> ops.gallery.patch_graph(255 * ops.gallery.dead_leaves(30)).shape
    (900, 900)
    """
    pixels = as_numbers(image, "image")
    if pixels.ndim != 2 or not pixels.size or pixels.dtype.kind == "c":
        raise ValueError(
            f"image must be a real 2-D array, not {pixels.dtype} of shape {pixels.shape}"
        )
    if not 0 < sigma < math.inf:
        raise ValueError(f"sigma must be positive, not {sigma}")
    n, k = pixels.size, min(as_size(neighbors, "neighbors"), pixels.size)
    patches = sliding_window_view(np.pad(pixels, 2, "symmetric"), (5, 5)).reshape(n, 25)
    distances, nearest = scipy.spatial.KDTree(patches).query(patches, k)
    weights = np.exp(-((distances.ravel() / sigma) ** 2))
    W = sp.csr_array((weights, nearest.ravel(), k * np.arange(n + 1)), shape=(n, n))
    W = W.maximum(W.T).tocoo()
    degrees = W.sum(axis=1)
    W.data /= np.sqrt(degrees[W.row] * degrees[W.col])
    return W.tocsr()
