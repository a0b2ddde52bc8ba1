"""A stencil's transform on an image's grid: whole, or kept for the next image."""

import math
from functools import lru_cache
from weakref import WeakSet

import numpy as np

from .stencils import Multiplier, Stencil

# The planes of a spectral cube are small, and many have the same stencils. So many
# transforms are kept, for images of up to so many pixels.
_REMEMBERED = 8
_SMALL = 700**2


def columns_kept(stencil: Stencil, length: int) -> int:
    """Return how many columns of a real FFT a stencil lets through."""
    return min(math.ceil(stencil.band * length / (2 * np.pi)) + 1, length // 2 + 1)


def dense(stencil: Stencil, shape: tuple[int, int], dtype: np.dtype) -> np.ndarray:
    """Return all that a stencil multiplies a real FFT by, as (column, row)."""
    values = np.zeros((shape[1] // 2 + 1, shape[0]), np.result_type(dtype, 1j))
    kept = columns_kept(stencil, shape[1])
    values[:kept] = 1
    stencil.multiplier(shape, dtype, 1)(values[:kept], 0, kept)
    return values


_remembered = lru_cache(_REMEMBERED)(dense)
_used_before: WeakSet[Stencil] = WeakSet()


def quick_multiplier(
    stencil: Stencil, shape: tuple[int, int], dtype: np.dtype, workers: int
) -> Multiplier:
    """Return `Stencil.multiplier`, from memory if the image is small."""
    if math.prod(shape) > _SMALL or not stencil.is_slow_to_prepare:
        return stencil.multiplier(shape, dtype, workers)
    if stencil not in _used_before:
        # Where each plane has its own, remembering would be work for nothing.
        _used_before.add(stencil)
        return stencil.multiplier(shape, dtype, workers)
    values = _remembered(stencil, shape, dtype)

    def multiply(columns: np.ndarray, start: int, stop: int) -> None:
        columns *= values[start:stop]

    return multiply
