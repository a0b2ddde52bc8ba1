"""A coarse grid of B-splines, on which a smooth kernel costs little to apply."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from . import splines
from .fourier import frequencies
from .stencils import Multiplier, Stencil

# The grid reaches this many of its own pixels past the box that it covers.
MARGIN = 16
# Where the splines pass less than this, the kernel has nothing but its rounding.
_LEAST_RESPONSE = 0.02
_COLUMNS_AT_ONCE = 32


class SplineGrid:
    """Splines every ``step`` pixels over a box of an image."""

    def __init__(self, box: Sequence[slice], step: int, dtype: np.dtype) -> None:
        self._box, self._step, self._dtype = box, step, dtype
        ny, nx = (math.ceil((p.stop - p.start) / step) + 2 * MARGIN for p in box)
        self.shape = ny, nx
        self._across = self._basis(1, np.arange(box[1].start, box[1].stop))

    def _basis(self, axis: int, pixels: np.ndarray) -> sparse.csr_array:
        """Return the splines along an axis, at some of the image's pixels."""
        places = (pixels - self._box[axis].start) / self._step + MARGIN
        return splines.basis(places, self.shape[axis], self._dtype)

    def spread(
        self, layers: Sequence[np.ndarray], rows: slice, means: np.ndarray
    ) -> None:
        """Add layers that hold some whole rows of the box to their coarse means."""
        down = self._basis(0, np.arange(rows.start, rows.stop))
        used = slice(down.indices.min(), down.indices.max() + 1)
        down = down[:, used].T.tocsr()
        for mean, layer in zip(means, layers, strict=True):
            mean[used] += (down @ layer) @ self._across / self._step**2

    def evaluated(
        self, coefficients: np.ndarray, places: Sequence[np.ndarray]
    ) -> np.ndarray:
        """Return a spline's values on some (rows, columns) of the image."""
        down, across = self._basis(0, places[0]), self._basis(1, places[1])
        return splines.on_both_axes(down, across, coefficients)


def _response(wx: np.ndarray, wy: np.ndarray) -> np.ndarray:
    """Return the transform of two B-splines: the spreading and the evaluation."""
    along_x, along_y = (
        np.sinc(w / (2 * np.pi)) ** (2 * splines.ORDER + 2) for w in (wx, wy)
    )
    return np.outer(along_y, along_x).clip(min=_LEAST_RESPONSE)


class OnSplines(Stencil):
    """A stencil from an image spread on B-splines to the result's own spline."""

    def __init__(self, own: Stencil, step: int) -> None:
        self._own, self._step = own, step
        self.radius = math.ceil(own.radius / step) + MARGIN
        self.band = min(own.band * step, np.pi)
        self.total = own.total
        self.step = own.step // math.gcd(own.step, step)

    def transform(self, wx: np.ndarray, wy: np.ndarray) -> np.ndarray:
        return self._own.transform(wx / self._step, wy / self._step) / _response(wx, wy)

    def multiplier(
        self, shape: tuple[int, int], dtype: np.dtype, workers: int
    ) -> Multiplier:
        height, length = (side * self._step for side in shape)
        on_pixels = self._own.multiplier((height, length), dtype, workers)
        wx, wy = frequencies(shape)
        lowest = np.round(wy * shape[0] / (2 * np.pi)).astype(int)

        def multiply(columns: np.ndarray, start: int, stop: int) -> None:
            # A few at a time, since each is as long as on the image's own pixels.
            for first in range(start, stop, _COLUMNS_AT_ONCE):
                last = min(first + _COLUMNS_AT_ONCE, stop)
                own = columns[first - start : last - start]
                values = np.zeros((len(own), height), columns.dtype)
                values[:, lowest] = own
                on_pixels(values, first, last)
                own[:] = values[:, lowest] / _response(wx[first:last], wy).T

        return multiply

    def _absolute(self) -> Stencil:
        return OnSplines(self._own.absolute, self._step)

    def _squared(self, exact: bool) -> Stencil:
        return OnSplines(self._own.squared, self._step)

    def autocorrelation(self, step: int, half: int) -> np.ndarray:
        return self._own.autocorrelation(step * self._step, half) * self._step**2
