"""A stencil that costs next to nothing to make, for the many planes of a cube."""

import math

import numpy as np

from .multipliers import quick_multiplier
from .stencils import Multiplier, Stencil


class MixedStencil(Stencil):
    """A weighted mean of two stencils that are nearly alike."""

    is_slow_to_prepare = False

    def __init__(self, first: Stencil, second: Stencil, share: float) -> None:
        self._first, self._second, self._share = first, second, share
        self.radius = max(first.radius, second.radius)
        self.band = max(first.band, second.band)
        self.step = math.lcm(first.step, second.step)

    def _mixed(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return first + self._share * (second - first)

    def transform(self, wx: np.ndarray, wy: np.ndarray) -> np.ndarray:
        return self._mixed(
            self._first.transform(wx, wy), self._second.transform(wx, wy)
        )

    def multiplier(
        self, shape: tuple[int, int], dtype: np.dtype, workers: int
    ) -> Multiplier:
        first, second = (
            quick_multiplier(each, shape, dtype, workers)
            for each in (self._first, self._second)
        )

        def multiply(columns: np.ndarray, start: int, stop: int) -> None:
            other = columns * self._share
            columns *= 1 - self._share
            first(columns, start, stop)
            second(other, start, stop)
            columns += other

        return multiply

    def _absolute(self) -> Stencil:
        return MixedStencil(self._first.absolute, self._second.absolute, self._share)

    def _squared(self, exact: bool) -> Stencil:
        ends = self._first, self._second
        first, second = (e.exact_square if exact else e.squared for e in ends)
        return MixedStencil(first, second, self._share)

    def autocorrelation(self, step: int, half: int) -> np.ndarray:
        ends = self._first, self._second
        if not half:
            return self._mixed(*(np.array([[end.power]]) for end in ends))
        return self._mixed(*(end.autocorrelation(step, half) for end in ends))
