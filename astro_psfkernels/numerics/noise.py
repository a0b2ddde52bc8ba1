"""What spline interpolation and binning do to stationary noise."""

import numpy as np
from scipy import ndimage

from .splines import ORDER as SPLINE_ORDER
from .splines import REACH as SPLINE_REACH

# Places between two pixels at which the variance is tabulated.
_PHASES = 16
# Gains that differ by less than this share are one number.
_EVEN = 1e-3


def _weights(phase: float) -> np.ndarray:
    """Return the weight of each pixel in a value ``phase`` past the middle one."""
    impulse = np.zeros(6 * SPLINE_REACH + 1)
    impulse[3 * SPLINE_REACH] = 1
    distances = phase - np.arange(-SPLINE_REACH, SPLINE_REACH + 1)
    return ndimage.map_coordinates(
        impulse, [3 * SPLINE_REACH + distances], order=SPLINE_ORDER
    )


def variance_gains(covariance: np.ndarray) -> np.ndarray:
    """
    Tabulate the variance of an interpolated value, by its place between pixels.

    ``covariance`` is by lag, out to at least twice the spline's reach. Rough noise
    loses up to a third of its variance midway between pixels.
    """
    middle, reach = len(covariance) // 2, 2 * SPLINE_REACH
    near = slice(middle - reach, middle + reach + 1)
    weights = map(_weights, np.linspace(0, 1, _PHASES + 1))
    overlaps = np.array([np.correlate(w, w, "full") for w in weights])
    return overlaps @ covariance[near, near] @ overlaps.T / covariance[middle, middle]


def gain_at(gains: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray | float:
    """Read `variance_gains` at pixel positions."""
    if np.ptp(gains) < _EVEN * gains.mean():
        return float(gains.mean())
    places = [y % 1 * _PHASES, x % 1 * _PHASES]
    return ndimage.map_coordinates(gains, places, order=1, mode="nearest")


def correlation(
    covariance: np.ndarray, starts: np.ndarray, matrix: np.ndarray, half: int
) -> np.ndarray:
    """
    Return the correlation by lag on a new grid, out to ``half`` of its pixels.

    ``matrix`` takes a lag on the new grid to one on the old. The result is the mean
    over ``starts``, the (x, y) on the old grid of some pixels of the new.
    """
    lags = np.arange(-half, half + 1)
    dx, dy = (a * lags + b * lags[:, None] + len(covariance) // 2 for a, b in matrix)
    total = np.zeros(dx.shape)
    for x, y in starts % 1:
        field = ndimage.convolve1d(covariance, _weights(x), 1, mode="constant")
        field = ndimage.convolve1d(field, _weights(y), 0, mode="constant")
        total += ndimage.map_coordinates(field, [y + dy, x + dx], order=SPLINE_ORDER)
    return (total + total[::-1, ::-1]) / (2 * total[half, half])


def binned(correlation: np.ndarray, side: int) -> tuple[np.ndarray, float]:
    """Return the correlation of means over blocks, and their share of the variance."""
    triangle = np.convolve(np.ones(side), np.ones(side)) / side**2
    for axis in (0, 1):
        correlation = ndimage.convolve1d(correlation, triangle, axis, mode="constant")
    middle = len(correlation) // 2
    kept, share = slice(middle % side, None, side), correlation[middle, middle]
    return correlation[kept, kept] / share, float(share)
