"""Parting a circular kernel into a compact core and smooth wings."""

from dataclasses import dataclass

import numpy as np

from .hankel import FADE_BAND, Grid, Table, taper

# The wings are tried on pixels this many times as large, the least first.
_STEPS = (4, 8, 16, 32)
# The core ends this many of those pixels out, and starts to fade half way there.
_CORE_STEPS = 32
# A core wider than this share of the kernel's radius would save little.
_WIDEST_CORE = 0.5
# The wings keep frequencies between these shares of their pixels' Nyquist frequency.
_LOW_PASS = (0.3, 0.5)
# The ripples that smooth wings lack may reach this share of the kernel's peak, and
# this absolute sum.
_MAX_RIPPLE = 2e-6
_MAX_RIPPLE_SUM = 5e-4


@dataclass(frozen=True)
class Part:
    """A part of a kernel, against radius and wavenumber."""

    values: Table
    transform: Table
    total: float
    absolute_total: float


def core_and_wings(
    values: Table, k_max: float, pixel: float
) -> tuple[Part, Part, int] | None:
    """Return the two parts and the wings' step; None if the wings are too rough."""
    for step in _STEPS:
        end = _CORE_STEPS * step * pixel
        if end > _WIDEST_CORE * values.end:
            break
        band = k_max + FADE_BAND / (end / 2)
        grid = Grid(values.end, band)
        whole = values(grid.r)
        wings = whole * (1 - _fading(grid.r, end))
        low_pass = taper(grid.k * step * pixel / np.pi, *_LOW_PASS)
        transform = grid.forward(wings)
        ripples = np.abs(grid.inverse(transform * (1 - low_pass)))
        if (
            ripples.max() < _MAX_RIPPLE * np.abs(whole).max()
            and grid.integral(ripples) < _MAX_RIPPLE_SUM
        ):
            inner = Grid(end, band)
            core = values(inner.r) * _fading(inner.r, end)
            return (
                _part(inner, core, inner.forward(core)),
                _part(grid, wings, transform * low_pass),
                step,
            )
    return None


def _fading(radius: np.ndarray, end: float) -> np.ndarray:
    return taper(radius, end / 2, end)


def _part(grid: Grid, values: np.ndarray, transform: np.ndarray) -> Part:
    return Part(
        grid.over_r(values),
        grid.over_k(transform),
        grid.integral(values),
        grid.integral(np.abs(values)),
    )
