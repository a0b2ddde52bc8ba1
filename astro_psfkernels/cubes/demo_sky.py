"""A sky of Gaussian clumps, and what a camera sees of it, for the demos."""

from __future__ import annotations

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from scipy import fft

from ..instruments.lookup import get_psf
from ..numerics.shapes import Turn
from .grid import north_up

CENTER = SkyCoord(150 * u.deg, 20 * u.deg)
SEED = 5584

_CLUMPS = 120
_WINDING = 2.6  # radians for each e-fold of radius
_AXIS_RATIO = 0.8
_SCALE_LENGTH = 120  # arcseconds over which the clumps fade
# The west and north offset, the sigma and the share of the flux.
_BULGE = (0, 0, 5, 0.08)
_DISC = (0, 0, 60, 0.5)
_ARMS_SHARE = 0.42


def spiral_galaxy(random: np.random.Generator) -> np.ndarray:
    """Return the west and north offset, sigma and flux share of Gaussian clumps."""
    radius = random.uniform(15, 150, _CLUMPS)
    arm = random.integers(2, size=_CLUMPS)
    angle = _WINDING * np.log(radius) + np.pi * arm + random.normal(0, 0.12, _CLUMPS)
    flux = random.lognormal(0, 0.7, _CLUMPS) * np.exp(-radius / _SCALE_LENGTH)
    sigma = random.uniform(1, 6, _CLUMPS)
    west, north = radius * np.cos(angle), _AXIS_RATIO * radius * np.sin(angle)
    arms = np.array([west, north, sigma, _ARMS_SHARE * flux / flux.sum()])
    return np.column_stack([arms, _BULGE, _DISC])


def observe(
    clumps: np.ndarray,
    psf: str,
    pixel: float,
    degrees: float,
    field: float,
    padding: float = 3,
) -> tuple[np.ndarray, fits.Header]:
    """Return the flux in each pixel of a square field, with no noise, and its WCS."""
    side, turn = round(field / pixel), Turn(degrees).matrix
    # On a wider grid, the PSF's wings do not wrap around into the field.
    wide = fft.next_fast_len(round(padding * side))
    ky, kx = 2 * np.pi * fft.fftfreq(wide, pixel), 2 * np.pi * fft.rfftfreq(wide, pixel)
    x, y = turn.T @ clumps[:2] + pixel * (side - 1) / 2
    sigma, flux = clumps[2:]
    # A Gaussian's transform is a product of one along y and one along x.
    along_y, along_x = (
        np.exp(-1j * np.outer(k, place) - 0.5 * np.outer(k, sigma) ** 2)
        for k, place in ((ky, y), (kx, x))
    )
    blur = get_psf(psf).transfer_function(np.hypot(kx, ky[:, None]) / u.arcsec)
    data = fft.irfft2(along_y * flux @ along_x.T * blur, (wide, wide))[:side, :side]
    wcs = north_up(CENTER, pixel, data.shape)
    wcs.wcs.pc = turn
    return data, wcs.to_header()
