"""
Applying a kernel that is far wider than the pixels, at a low resolution.

The image is spread onto a coarse grid of B-splines, strip by strip, convolved there,
and evaluated on the pixels wanted. No tile then has to hold the kernel.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from ..io.pixels import Box, Patch, Pixels, grown, intersection
from ..numerics import fill, splines
from ..numerics.convolve import EVERY_PIXEL, Lattice, convolve
from ..numerics.correlation import sampling_step
from ..numerics.fourier import frequencies
from ..numerics.stencils import Multiplier, Stencil
from ..numerics.variance import convolve_in_tiers, rim_rise, typical
from .checks import inspect
from .run import Plan, Products

# Kernels from this radius, in pixels, are applied like this if they are smooth enough.
_WIDE = 1500
# So that they can be this many times coarser.
_WORTHWHILE = 4
# The coarse grid's cell for holes and edges, which is also its margin; in its pixels.
_CELL = 16
# Where the splines pass less than this, the kernel has nothing but its rounding.
_LEAST_RESPONSE = 0.02
# The bytes that a coarse pixel takes, and a strip of the image.
_COARSE_BYTES, _STRIP_BYTES = 120, 1.5e8


def reduction(stencil: Stencil | None, shape: tuple[int, int]) -> int:
    """Return how many times coarser a kernel is best applied; 1 for most."""
    if stencil is None or stencil.radius < _WIDE or stencil.varies:
        return 1
    step = sampling_step(stencil) // 2
    # An image of a few coarse pixels would be all edge.
    is_large = min(shape) >= 2 * _CELL * step
    return step if step >= _WORTHWHILE and is_large else 1


def _response(wx: np.ndarray, wy: np.ndarray) -> np.ndarray:
    """Return the transform of two B-splines: the spreading and the evaluation."""
    along_x, along_y = (
        np.sinc(w / (2 * np.pi)) ** (2 * splines.ORDER + 2) for w in (wx, wy)
    )
    return np.outer(along_y, along_x).clip(min=_LEAST_RESPONSE)


class _OnSplines(Stencil):
    """A stencil from an image spread on B-splines to the result's own spline."""

    def __init__(self, own: Stencil, step: int) -> None:
        self._own, self._step = own, step
        self.radius = math.ceil(own.radius / step) + _CELL
        self.band = min(own.band * step, np.pi)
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
            values = np.zeros((stop - start, height), columns.dtype)
            values[:, lowest] = columns
            on_pixels(values, start, stop)
            columns[:] = values[:, lowest] / _response(wx[start:stop], wy).T

        return multiply

    def _absolute(self) -> Stencil:
        return _OnSplines(self._own.absolute, self._step)

    def _squared(self, exact: bool) -> Stencil:
        return _OnSplines(self._own.squared, self._step)

    def autocorrelation(self, step: int, half: int) -> np.ndarray:
        return self._own.autocorrelation(step * self._step, half) * self._step**2


@dataclass(frozen=True, eq=False)
class ReducedPlan(Plan):
    """A plan whose patches hold little but the result. It reads the rest itself."""

    step: int

    @property
    def halo(self) -> int:
        return fill.REACH * self.cell

    @property
    def reach(self) -> int:
        return self.radius + (fill.REACH + 2) * _CELL * self.step

    @cached_property
    def _coarse(self) -> Stencil:
        assert self.stencil is not None
        return _OnSplines(self.stencil, self.step)

    def smallest_tile(self) -> int:
        return 4 * self.cell

    def cost(self, side: float) -> float:
        around = (min(side + 2 * self.reach, n) + 2 * self.radius for n in self.shape)
        coarse = math.prod(around) / self.step**2
        own = self.bytes_per_pixel * self.pixels_read(side)
        return (
            own + _COARSE_BYTES * coarse + min(_STRIP_BYTES, 40 * math.prod(self.shape))
        )

    def smoothed(
        self, pixels: Pixels, patch: Patch, lattice: Lattice = EVERY_PIXEL
    ) -> Products:
        around = grown(
            patch.box, self.reach - _CELL * self.step, _CELL * self.step, self.shape
        )
        around = intersection(around, pixels.whole)
        share, light, variance, kept = self._spread(pixels, around)
        wanted = (
            own.start
            + lattice.step
            * (np.arange(lattice.size(own.stop - own.start)) - lattice.margin)
            for own in patch.box
        )
        rows, columns = map(partial(self._basis, dtype=self.dtype), wanted, around)

        def evaluated(coefficients: np.ndarray) -> np.ndarray:
            return rows @ np.ascontiguousarray((columns @ coefficients.T).T)

        def coverage() -> np.ndarray:
            smooth = convolve(share, self._coarse.absolute, workers=self.workers)
            return (
                evaluated(smooth.astype(np.float32))
                .clip(0, 1)
                .astype(np.float32, copy=False)
            )

        if not patch.valid.any():
            blank = np.full((rows.shape[0], columns.shape[0]), np.nan, self.dtype)
            return Products(blank, blank.copy() if self.noise else None, coverage)
        known = share > share.max() / 2
        size = tuple(side // self.step for side in self.shape)
        cell = min(fill.cell_size(self._coarse.radius, size), _CELL)
        continued = fill.fill_holes(light / np.where(known, share, 1), known, cell)
        light += (1 - share) * continued
        light = convolve(light, self._coarse, cell=_CELL, workers=self.workers)
        result = evaluated(light.astype(self.dtype))
        own = self._less_sky(patch)
        if not patch.valid.all():
            own = fill.fill_holes(own, patch.valid, self.cell)
        remarks = inspect(self.name, patch, own, result, self.expectation)
        del own
        smooth = None
        if self.noise:
            top = float(variance.max())
            smooth = convolve_in_tiers(
                variance, top, self._coarse, EVERY_PIXEL, self.workers
            )
            core = convolve(kept, self._coarse.core, workers=self.workers)
            smooth *= rim_rise(core, self._coarse, self.noise.rim) * self.noise.factor
            smooth = evaluated(smooth).clip(min=0)
        return self._scaled(Products(result, smooth, coverage, remarks))

    def _basis(
        self, places: np.ndarray, axis: slice, dtype: np.dtype
    ) -> sparse.csr_array:
        """Return the splines of the coarse grid over an axis, at some of its pixels."""
        count = math.ceil((axis.stop - axis.start) / self.step) + 2 * _CELL
        return splines.basis((places - axis.start) / self.step + _CELL, count, dtype)

    def _spread(self, pixels: Pixels, box: Box) -> list[np.ndarray]:
        """Return the coarse valid share, light, variance, and share that is kept."""
        rows, columns = box
        across = self._basis(
            np.arange(columns.start, columns.stop), columns, self.dtype
        )
        count = self._basis(np.zeros(0), rows, self.dtype).shape[1]
        sums = np.zeros((4, count, across.shape[1]))
        for strip in pixels.strips(1, box):
            own = strip.box[0]
            down = self._basis(np.arange(own.start, own.stop), rows, self.dtype)
            used = slice(down.indices.min(), down.indices.max() + 1)
            down = down[:, used].T.tocsr()
            layers = [strip.valid, np.where(strip.valid, self._less_sky(strip), 0)]
            if self.noise:
                kept = self.kept(strip)
                variance = self.noise.own_variance(strip, self.cell, self.dtype)
                np.copyto(
                    variance,
                    typical(variance),
                    where=~(strip.valid & np.isfinite(variance)),
                )
                np.copyto(variance, 0, where=~kept)
                layers += [variance, kept] if self.fill else [variance]
            for total, layer in zip(sums, layers, strict=False):
                total[used] += (down @ layer) @ across
        if not self.fill:
            sums[3] = sums[0]
        return list(sums / self.step**2)
