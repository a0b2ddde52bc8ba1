"""What the searches for stars share: a filter that shows peaks, and their rules."""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage

from ..numerics.fill import fill_holes
from ..numerics.profiles import FWHM_PER_SIGMA

# A peak stands this many times the filtered image's scatter above it.
PEAK_HEIGHT = 5
# The least scatter, as a share of the highest peak. It keeps rounding in a noiseless
# image from counting as sources.
SCATTER_FLOOR = 1e-6
# A tile with a side under this many pixels has no room for a star.
MIN_TILE_SIDE = 8
# A neighbour is bright from this share of a star's own height.
BRIGHT_NEIGHBOUR = 0.05
# Bright neighbours within this many FWHM are handed to a star's fit.
FITTED_NEIGHBOURS = 6
# Faint peaks within this many FWHM of a star may be its own rings and spikes.
OWN_RINGS = 2.5

# The filter's two Gaussians, in units of a star's width.
_FILTER_WIDTHS = np.array([0.8, 1.8])
# So many pixels can tie for the maximum by symmetry; more were clipped.
_MAX_TIES = 4
# Holes are filled from the means of cells of this side, in pixels.
_FILL_CELL = 16


def clipped_pixels(tile: np.ndarray, maximum: float) -> np.ndarray | None:
    """Return a mask of the pixels that saturation cut to one value, if any."""
    highest = tile == maximum
    return highest if np.count_nonzero(highest) > _MAX_TIES else None


def without_holes(tile: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Return a tile that can be filtered: itself, or a copy with its holes filled."""
    return tile if valid.all() else fill_holes(tile, valid, _FILL_CELL)


def star_filter(filled: np.ndarray, width: float) -> np.ndarray:
    """
    Return a difference of Gaussians that favours sources of this FWHM.

    It ignores the sky, and its own scatter counts correlated noise and confusion,
    which a pixel's does not.
    """
    narrow, wide = _FILTER_WIDTHS * width / FWHM_PER_SIGMA
    filtered = ndimage.gaussian_filter(filled, narrow)
    filtered -= ndimage.gaussian_filter(filled, wide)
    return filtered


def white_noise(scatter: float, width: float) -> float:
    """Return the white noise of which `star_filter` would leave this scatter."""
    narrow, wide = _FILTER_WIDTHS * width / FWHM_PER_SIGMA
    # The integral of the filter's square.
    power = (1 / narrow**2 + 1 / wide**2 - 4 / (narrow**2 + wide**2)) / (4 * np.pi)
    return scatter / math.sqrt(power)


def other_peaks(peaks: np.ndarray, row: int) -> tuple[np.ndarray, np.ndarray]:
    """
    Return the other rows of (x, y, height), and their distances from this one.

    Their heights are in units of its height.
    """
    others = np.delete(peaks, row, 0) / (1, 1, peaks[row, 2])
    return others, np.hypot(*(others[:, :2] - peaks[row, :2]).T)
