"""Telling the sources' own noise from the sky's, in a map of errors."""

from __future__ import annotations

import numpy as np
from scipy import ndimage, special

from ..io.pixels import Patch
from ..numerics.sky import level_and_scatter
from .noise import Photons

# A pixel shows a source's noise if the source has doubled its variance, and stands
# this many standard deviations high.
_BRIGHT = 5
# So many such pixels are needed to measure that noise.
_ENOUGH_BRIGHT = 30
# Noise with less than this share of its variance at the scale of one pixel has been
# resampled or smoothed.
_RESAMPLED = 0.5
# With more than this share, it is the sources themselves that are rough.
_ROUGH = 2
# The order of the difference that passes only what changes from pixel to pixel.
_FINEST_ORDER = 8


def find_photons(patch: Patch, factor: float) -> Photons | None:
    """Return the sources' part of an error map, unless the sky's factor suits it."""
    variance = patch.variance()
    known = patch.valid & np.isfinite(variance) & (variance > 0)
    level, scatter = level_and_scatter(patch.data[known])
    signal = np.where(known, patch.data, level) - level
    sky = known & (signal <= scatter)
    if not sky.any():
        return None
    floor = level_and_scatter(variance[sky])[0]
    bright = known & (signal > _BRIGHT * scatter)
    if not bright.any():
        return None
    slope = float(np.median((variance[bright] - floor) / signal[bright]))
    bright &= slope * signal > floor
    if not bright.any():
        return None
    # Resampling treats a source's noise as it does the sky's. Stripes and confusion
    # leave it alone. The finest detail tells the two apart.
    signs = (-1.0) ** np.arange(_FINEST_ORDER + 1)
    difference = signs * special.comb(_FINEST_ORDER, np.arange(_FINEST_ORDER + 1))
    difference /= np.linalg.norm(difference)
    finest, expected = signal.astype(float), np.where(known, variance, floor)
    for axis in (0, 1):
        finest = ndimage.convolve1d(finest, difference, axis)
        expected = ndimage.convolve1d(expected, difference**2, axis)
    finest /= np.sqrt(expected)
    on_sources, on_sky = (
        level_and_scatter(finest[each])[1] ** 2 for each in (bright, sky)
    )
    is_telling = bright.sum() >= _ENOUGH_BRIGHT and on_sources < _ROUGH
    share = on_sources if is_telling else on_sky
    if share < _RESAMPLED:
        return None
    own_factor = 1.0 if share < _ROUGH else min(share, factor)
    return Photons(level, slope, own_factor / factor)
