"""Reading the smoothed products of a patch at any of its points."""

from __future__ import annotations

import math
from dataclasses import dataclass
from types import EllipsisType

import numpy as np

from ..io.geometry import lookup, within
from ..io.pixels import Box, grown
from ..numerics import noise, splines
from ..numerics.lattice import Lattice

# Coverage that changes by less than this around some points is constant there.
_FLAT = 1e-4


@dataclass(frozen=True)
class Sampler:
    """A patch's products on a lattice, and where the patch has data."""

    image_shape: tuple[int, int]
    origin: tuple[int, int]  # the patch's first (y, x)
    lattice: Lattice
    spline: np.ndarray  # the coefficients of the data
    coverage: np.ndarray
    variance: np.ndarray | None
    gains: np.ndarray | None  # on the variance, by a point's place between samples
    kept: np.ndarray | None  # the pixels that have values; None if all do
    offsets: np.ndarray  # the (x, y) of some points spread over one sample

    def fill(
        self,
        places: np.ndarray,
        data: np.ndarray,
        sigma: np.ndarray | None,
        coverage: np.ndarray,
    ) -> None:
        """Put the values at the image's (x, y) into the arrays. This alters those."""
        inside: np.ndarray | EllipsisType = ...
        ends = _ends(places)
        if not within(self.image_shape, *ends).all():
            inside = within(self.image_shape, *places)
            if not inside.any():
                return
            places = np.array([axis[inside] for axis in places])
            ends = _ends(places)
        missing = self._missing(places, ends)
        x, y = self._on_lattice(places)
        points = splines.Points(x, y, self.spline.shape[1], self.spline.dtype)
        data[inside] = points.spline(self.spline) + missing

        x_ends, y_ends = self._on_lattice(ends)
        around = self.coverage[bounds(x_ends, y_ends, self.coverage.shape)]
        least = around.min()
        is_flat = least > around.max() - _FLAT
        coverage[inside] = least if is_flat else points.linear(self.coverage)

        if sigma is not None and self.variance is not None and self.gains is not None:
            variance = points.linear(self.variance) * noise.gain_at(self.gains, x, y)
            sigma[inside] = np.sqrt(np.maximum(variance, 0)) + missing

    def _on_lattice(self, places: np.ndarray) -> np.ndarray:
        """Turn the image's (x, y), in place, into samples of the lattice."""
        step, margin = self.lattice.step, self.lattice.margin
        for axis, first in zip(places, self.origin[::-1], strict=True):
            axis -= first - margin * step
        if step > 1:
            places /= step
        return places

    def _missing(self, places: np.ndarray, ends: np.ndarray) -> np.ndarray | float:
        """Return NaN for the points that lack data over most of their area, else 0."""
        if self.kept is None:
            return 0.0
        (top, left), shape = self.origin, self.kept.shape
        reach = math.ceil(np.abs(self.offsets).max())
        box = grown(bounds(ends[0] - left, ends[1] - top, shape), reach, 1, shape)
        if self.kept[box].all():
            return 0.0
        x, y = places[0] - left, places[1] - top
        hits = sum(lookup(self.kept, x + dx, y + dy) for dx, dy in self.offsets)
        return np.where(2 * hits > len(self.offsets), 0, np.nan)


def _ends(places: np.ndarray) -> np.ndarray:
    """Return the least and the greatest x, and the same of y."""
    return np.array([[axis.min(), axis.max()] for axis in places])


def bounds(x: np.ndarray, y: np.ndarray, shape: tuple[int, ...]) -> Box:
    """Return the box of an image's pixels around some points, or the nearest one."""

    def around(axis: np.ndarray, size: int) -> slice:
        first, last = (min(max(end, 0), size - 1) for end in (axis.min(), axis.max()))
        return slice(int(first), int(last) + 2)

    return around(y, shape[0]), around(x, shape[1])
