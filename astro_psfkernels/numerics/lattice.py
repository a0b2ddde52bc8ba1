"""Which pixels of a convolved image are wanted."""

import math
from dataclasses import dataclass

import numpy as np

from . import splines


@dataclass(frozen=True)
class Lattice:
    """The pixels wanted: every ``step``-th, and ``margin`` more past each edge."""

    step: int = 1
    margin: int = 0
    # Where the array was cut from a larger image, a rim as wide as the kernel's reach
    # is not wanted. These are its widths, by axis and end; its values are arbitrary.
    rims: tuple[tuple[int, int], ...] = ((0, 0), (0, 0))
    # Whether to give the coefficients of the spline through them, in their place.
    as_spline: bool = False

    def size(self, pixels: int) -> int:
        return math.ceil((pixels - 1) / self.step) + 1 + 2 * self.margin

    def places(self, pixels: int) -> np.ndarray:
        """Return the wanted pixels of an axis, counted from its first."""
        return self.step * (np.arange(self.size(pixels)) - self.margin)

    def wanted(self, pixels: int, pad: int) -> slice:
        """Return the wanted part of an axis that has ``pad`` pixels before it."""
        first = pad - self.margin * self.step
        return slice(first, first + self.size(pixels) * self.step, self.step)

    def inside(self, pixels: int, rims: tuple[int, int]) -> slice:
        """Return the samples of an axis that are between its two rims."""
        first = self.margin + rims[0] // self.step if rims[0] else 0
        stop = self.size(pixels - rims[1]) - self.margin
        return slice(first, stop if rims[1] else self.size(pixels))

    def without_rims(self, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Return the wanted part of the result for an image of this shape."""
        return values[tuple(map(self.inside, shape, self.rims))]

    def finished(self, values: np.ndarray, workers: int) -> np.ndarray:
        """Return what is wanted, given the values. They may be overwritten."""
        return splines.coefficients(values, workers) if self.as_spline else values

    @property
    def overhang(self) -> int:
        """The farthest that a wanted pixel lies outside the image."""
        return self.step * (self.margin + 1) - 1


EVERY_PIXEL = Lattice()
