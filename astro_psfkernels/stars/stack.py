"""The PSF image: a smooth model, plus what the stacked stars show it to lack."""

from __future__ import annotations

import math

import numpy as np
from scipy import fft, ndimage

from .._errors import lenient
from ..numerics.hankel import taper
from .fit import axes
from .model import FADE_START, REACH, Cutouts, Smooth

# The PSF image's radius, in FWHM.
_EXTENT = 15
# Its pixels across the FWHM.
_SAMPLING = 6
# A median of many values has this many times the variance of their mean.
_MEDIAN_VARIANCE = np.pi / 2
# At least this many stars are stacked, so that the median can outvote one.
_FEWEST = 3
# The radii, in FWHM, at which the stack may end: short of where its stars' pixels do.
_REACHES = np.linspace(1.5, 0.8 * REACH, 50)
# The stack fades out from this share of that radius.
_STACK_FADE = 0.6
# Filtering spreads it a little, so it is cut only at this many times that radius.
_STACK_END = 1.25
# Between these radii, in FWHM, the stack's inner zone gives way to its outer one.
_ZONE_EDGE = (2, 3)
# A wavenumber is kept for as much of its power as exceeds this many times the noise's.
_NOISE_FACTOR = 2
# Between these cycles per pixel, where aliases are, the stack is rolled off.
_ROLL_OFF = (0.4, 0.5)


def psf_image(
    model: Smooth, cuts: Cutouts, covariance: np.ndarray, matrix: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return the PSF on square pixels, and their side in arcseconds."""
    minor, major = axes(matrix @ covariance @ matrix.T)
    pixel = minor / _SAMPLING
    half = math.ceil(_EXTENT * major / pixel)
    y, x = pixel * np.mgrid[-half : half + 1, -half : half + 1]
    dx, dy = np.tensordot(np.linalg.inv(matrix), [x, y], 1)
    radius = model.radius(dx, dy)

    spectrum, reach = _correction(model, cuts, axes(covariance)[0])
    correction = _interpolated(spectrum, dx, dy)
    image = model.at(radius) + correction * taper(radius, reach, _STACK_END * reach)
    edge = taper(np.hypot(x, y) / (half * pixel), FADE_START, 1)
    return np.maximum(image, 0) * edge, pixel


def _interpolated(spectrum: np.ndarray, dx: np.ndarray, dy: np.ndarray) -> np.ndarray:
    """Return the square with this spectrum, at offsets from its middle pixel."""
    # Padding the spectrum to three times its side makes the spline exact enough.
    side, factor = len(spectrum), 3
    fine = fft.ifft2(fft.ifftshift(np.pad(fft.fftshift(spectrum), side))).real
    places = [factor * (dy + side // 2), factor * (dx + side // 2)]
    return factor**2 * ndimage.map_coordinates(fine, places)


def _best_stars(noise: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the stars whose median is the least noisy, and that noise."""
    # A median has no weights, so a faint star can make it worse.
    order = noise.argsort()
    counts = np.arange(len(noise)) + 1
    variances = _MEDIAN_VARIANCE * np.cumsum(noise[order] ** 2) / counts**2
    first = min(len(noise), _FEWEST) - 1
    last = first + int(variances[first:].argmin())
    return order[: last + 1], math.sqrt(variances[last])


def _correction(model: Smooth, cuts: Cutouts, width: float) -> tuple[np.ndarray, float]:
    """Return the spectrum of the stack minus the model, and its radius in FWHM."""
    chosen, noise = _best_stars(cuts.noise.ravel())
    # Further out, a patch as large as the core is lost in the noise.
    seen = model.at(_REACHES) > noise / width
    reach = float(_REACHES[max(seen.sum() - 1, 0)])
    half = cuts.values.shape[1] // 2
    y, x = np.mgrid[-half : half + 1, -half : half + 1]
    radius = model.radius(x, y)
    window = taper(radius, _STACK_FADE * reach, reach)
    inner = taper(radius, *_ZONE_EDGE)

    light = model(cuts.dx[chosen], cuts.dy[chosen])
    residuals = (cuts.values[chosen] - light) * cuts.valid[chosen]
    offsets = np.transpose([a[chosen, half, half] for a in (cuts.dx, cuts.dy)])
    stack = _stack(model, residuals, offsets)
    # Judged together, the noise of the wide outer part would hide the first ring.
    zones = window * inner, window * (1 - inner)
    near, far = (_agreed(stack * zone, residuals * zone, offsets) for zone in zones)
    return near + far, reach


def _agreed(
    stack: np.ndarray, residuals: np.ndarray, offsets: np.ndarray
) -> np.ndarray:
    """Return a stack's spectrum, keeping each wavenumber as far as its stars agree."""
    spectrum = fft.fft2(stack)
    if len(residuals) < 2:
        return 0 * spectrum
    ky, kx = np.meshgrid(*[fft.fftfreq(len(stack))] * 2, indexing="ij")
    x_0, y_0 = offsets.T[..., None, None]
    each = fft.fft2(residuals) * np.exp(-2j * np.pi * (kx * x_0 + ky * y_0))
    # Like the stack, its variance comes from medians, which ignore a faint neighbour.
    # The median of a squared difference of complex noise is 2 ln 2 of its variance.
    power = np.median(np.abs(each - np.roll(each, 1, 0)) ** 2, 0) / (2 * math.log(2))
    rings = np.rint(np.hypot(kx, ky) * len(stack)).astype(int)
    signal, noise = (
        ndimage.gaussian_filter1d(np.bincount(rings.ravel(), p.ravel()), 1)
        for p in (np.abs(spectrum) ** 2, _MEDIAN_VARIANCE * power / len(each))
    )
    gain = np.maximum(signal - _NOISE_FACTOR * noise, 0) / np.maximum(signal, 1e-300)
    gain = ndimage.gaussian_filter1d(gain, 1)[rings]
    return spectrum * gain * taper(np.hypot(kx, ky), *_ROLL_OFF)


def _stack(model: Smooth, residuals: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return photutils' effective PSF of some stars, minus the smooth model."""
    from photutils.psf import EPSFBuilder, EPSFStar, EPSFStars, ImagePSF

    half = residuals.shape[1] // 2
    y, x = np.mgrid[-half : half + 1, -half : half + 1]
    smooth = model(x, y)
    # Splines miss part of a sharp core, so the stars' share of it is taken as the
    # builder will interpolate it; what is left over is what the model lacks.
    start = ImagePSF(smooth)
    members = [
        EPSFStar(
            residual + start.evaluate(x + dx, y + dy, 1, 0, 0),
            cutout_center=(half - dx, half - dy),
            flux=1.0,
        )
        for residual, (dx, dy) in zip(residuals, offsets, strict=True)
    ]
    # Centres and fluxes are known already, so one pass is enough.
    builder = EPSFBuilder(
        oversampling=1,
        smoothing_kernel=None,
        recentering_func=lambda box, mask=None: (np.array(box.shape[::-1]) - 1) / 2,
        maxiters=1,
        progress_bar=False,
    )
    # Its warnings are about its refit of the stars, which is not used.
    with lenient():
        stack = builder.build_epsf(EPSFStars(members), epsf=start).epsf.data
    # The builder divides by the sum, which is much noisier than the core.
    return stack * (smooth**2).sum() / (stack * smooth).sum() - smooth
