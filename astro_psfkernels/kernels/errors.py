"""D in two dimensions: the L1 distance from a matched star to the target."""

import math
from itertools import product

import numpy as np
from scipy import fft

from ..numerics.profiles import Shape
from ..numerics.shapes import (
    Spectrum,
    distance,
    gaussian_spectrum,
    longest_side,
    odd_side,
    pixel_area,
    shortest_side,
    wavenumbers,
)

# A transform below this is zero.
_ZERO = 1e-6
# Aliases below this do not show in D.
_VISIBLE_ALIAS = 3e-4
# Aliases are followed this many times the sampling frequency.
_MAX_FOLDS = 2
# The pixels each way on which a star's wings are followed. What lies beyond folds
# back into the grid, and so still counts.
_WING_PIXELS = 500
# A Gaussian star is drawn to this many sigmas.
_GAUSSIAN_SIGMAS = 5


def star_on_pixels(
    shape: Shape, wx: np.ndarray, wy: np.ndarray, matrix: np.ndarray
) -> np.ndarray:
    """
    Return the transform of a centred star that pixels have sampled, aliases and all.

    ``wx`` and ``wy`` are the axes of the result, in radians per pixel, from 0.
    """
    pixel, band = longest_side(matrix), shape.band
    if shape.is_circular:
        k = np.linspace(0, band, 400)
        band = k[np.abs(shape.circular.transform(k)) > _ZERO].max() + k[1]
    # A band that ends at the Nyquist frequency, but for rounding, has no aliases.
    past_nyquist = band * pixel / np.pi - 1.001
    folds = min(math.ceil(past_nyquist / 2), _MAX_FOLDS)
    shifts = 2 * np.pi * np.arange(-folds, folds + 1)
    # The corners of a sampled PSF's spectrum lie outside the circle of its band.
    limit = band * pixel * (1 if shape.is_circular else math.sqrt(2))
    total = np.zeros((len(wy), len(wx)), complex)
    for dx, dy in product(shifts, shifts):
        rows, columns = np.abs(wy + dy) < limit, np.abs(wx + dx) < limit
        kx, ky = wavenumbers(wx[columns] + dx, wy[rows] + dy, matrix)
        total[np.ix_(rows, columns)] += shape.sampled_spectrum(kx, ky)
    return total / total[0, 0]


def array_error(
    array: np.ndarray, matrix: np.ndarray, source: Shape, target: Shape
) -> float:
    """Return D for an array: what it does to a star centred on one of its pixels."""
    if source.covariance is not None and target.covariance is not None:
        reach = _GAUSSIAN_SIGMAS * math.sqrt(
            max(np.trace(source.covariance), np.trace(target.covariance))
        )
        if (half := math.ceil(reach / shortest_side(matrix))) < _WING_PIXELS:
            return _gaussian_error(
                array, matrix, source.covariance, target.covariance, half
            )
    radius = len(array) // 2
    wings = max(source.extent, target.extent) / math.sqrt(pixel_area(matrix))
    side = odd_side(max(radius, min(wings + radius / 2, _WING_PIXELS)))
    offsets = np.arange(-radius, radius + 1)
    padded = np.zeros((side, side))
    padded[np.ix_(offsets, offsets)] = array
    wx, wy = 2 * np.pi * fft.rfftfreq(side), 2 * np.pi * fft.fftfreq(side)
    matched = star_on_pixels(source, wx, wy, matrix) * fft.rfft2(padded, workers=-1)
    residual = star_on_pixels(target, wx, wy, matrix) - matched
    folded = np.abs(fft.irfft2(residual, (side, side), workers=-1)).sum()
    # Folding hides it if one PSF has more flux far outside the grid than the other.
    beyond = side * longest_side(matrix)
    lacking = source.circular.enclosed(beyond) - target.circular.enclosed(beyond)
    return float(max(folded, 2 * abs(lacking)))


def _gaussian_error(
    array: np.ndarray,
    matrix: np.ndarray,
    source: np.ndarray,
    target: np.ndarray,
    half: int,
) -> float:
    """Return `array_error` between two covariances, whose stars are quick to draw."""
    x = np.arange(-half, half + 1)
    stars = []
    for covariance in (source, target):
        star = gaussian_spectrum(
            matrix.T @ np.linalg.inv(covariance) @ matrix, x, x[:, None]
        )
        stars.append(star / star.sum())
    shape = (fft.next_fast_len(len(array) + 2 * half, real=True),) * 2
    residual = fft.irfft2(fft.rfft2(array, shape) * fft.rfft2(stars[0], shape), shape)
    middle = slice(len(array) // 2, len(array) // 2 + len(x))
    residual[middle, middle] -= stars[1]
    return float(np.abs(residual).sum())


def smooth_error(kernel: Spectrum, band: float, source: Shape, target: Shape) -> float:
    """Return D for a kernel that has no power beyond ``band``, without pixels."""

    def residual(kx: np.ndarray, ky: np.ndarray) -> np.ndarray:
        return target.spectrum(kx, ky) - source.spectrum(kx, ky) * kernel(kx, ky)

    extent = max(source.extent, target.extent)
    return distance(residual, extent, max(target.band, min(source.band, band)))


def aliasing_error(
    kernel: Spectrum,
    band: float,
    reach: float,
    source: Shape,
    target: Shape,
    matrix: np.ndarray,
) -> float:
    """Return D if the pixels undersample the source enough to matter; else 0."""
    k, sampling = np.linspace(0, band, 200), 2 * np.pi / longest_side(matrix)
    if sampling - band > source.band:
        return 0.0
    first_alias = source.circular.transform(sampling - k) * kernel(k, 0 * k)
    if np.abs(first_alias).max() < _VISIBLE_ALIAS:
        return 0.0
    steps = 2 * np.pi * np.arange(-_MAX_FOLDS, _MAX_FOLDS + 1)
    gx, gy = (g.ravel() for g in wavenumbers(steps, steps, matrix))
    near = np.hypot(gx, gy) < source.band + band
    aliases = list(zip(gx[near], gy[near], strict=True))

    def residual(kx: np.ndarray, ky: np.ndarray) -> np.ndarray:
        transfer = kernel(kx, ky)
        kept = np.abs(transfer) > _ZERO
        star = np.sum(
            [source.spectrum(kx[kept] + x, ky[kept] + y) for x, y in aliases], 0
        )
        transfer[kept] *= star / star[0]  # the first is at k = 0
        return target.spectrum(kx, ky) - transfer

    return distance(residual, max(source.extent, target.extent, reach), band)
