"""Fitting a kernel's correction to stars, and testing it on stars left out."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from ..kernels.refined import ORDERS, Correction, terms
from ..numerics.hankel import taper
from ..numerics.profiles import FWHM_PER_SIGMA
from ..numerics.shapes import frequency_grid
from .stamps import (
    EXTENT,
    OFFSETS,
    SAMPLING,
    USED,
    Comparison,
    common_residual,
    star_weights,
)

# A correction has many terms, so it needs more stars than a width or an offset does.
_MIN_STARS = 6
# The sigma of the correction's Gaussian, in the target's FWHM. A narrower one could
# change details that the stars hardly show. With a wider one, four orders are too few.
_SIGMA = 0.3 / FWHM_PER_SIGMA
# Damps the combinations of terms that the stars say little about.
_DAMPING = 1e-4
# The stars left out must lose this share of their residual, noise included,
_GAIN = 0.1
# and by this many standard errors.
_SIGMAS = 2
# An L1 residual below this is not worth a change,
NEGLIGIBLE = 0.005
# and one above this is no small one.
_TOO_LARGE = 0.35
# Stamps fade out over their last FWHM, since an FFT joins their edges.
_WINDOW = taper(np.abs(OFFSETS), EXTENT - 1, EXTENT).prod(0)


@dataclass(frozen=True, eq=False)
class Trial:
    """A correction, if it has earned its place, and the evidence in words."""

    correction: Correction | None
    evidence: str


def _convolved(stamps: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
    faded = (stamps - np.median(stamps, (-2, -1), keepdims=True)) * _WINDOW
    return fft.irfft2(fft.rfft2(faded) * spectrum, USED.shape)


def _wavenumbers(fwhm: float) -> tuple[np.ndarray, np.ndarray]:
    return frequency_grid(len(USED), fwhm / SAMPLING * np.eye(2))


def corrected_stamps(
    stamps: np.ndarray, correction: Correction, fwhm: float
) -> np.ndarray:
    """Return stamps as they will be once the correction is in their kernel."""
    return stamps + _convolved(stamps, correction.spectrum(*_wavenumbers(fwhm)) - 1)


def try_correction(
    stamps: np.ndarray, others: np.ndarray | None, perfect: np.ndarray, fwhm: float
) -> Trial:
    """Fit what takes stars to their ``others``; without those, to the perfect star."""
    if len(stamps) < _MIN_STARS:
        return Trial(
            None, f"too few point sources ({len(stamps)}; {_MIN_STARS} are needed)"
        )
    # A perfect star has no place of its own, so it cannot tell a shift.
    is_alone = others is None
    free = np.array([sum(order) > 1 or not is_alone for order in ORDERS])
    if others is None:
        others = np.broadcast_to(perfect, stamps.shape)
    comparison = Comparison.between(stamps, others, perfect, recentre=is_alone)
    before = comparison.residuals(stamps)
    common = common_residual(before)
    if common > _TOO_LARGE:
        return Trial(None, f"a residual of {common:.2f} needs a better source PSF")
    no_gain = Trial(None, f"no clear gain for {len(stamps)} stars left out in turn")
    if common < NEGLIGIBLE:
        return no_gain

    weights = star_weights(before)
    spectra = terms(_SIGMA * fwhm, *_wavenumbers(fwhm))[free]
    # By (star, term, sample): what each term does to each star's residual.
    effects = np.stack(
        [comparison.residuals(_convolved(stamps, s)) for s in spectra], 1
    )
    probes = _convolved(perfect, spectra)[:, USED]
    fitted, without_each = _amplitudes(before, effects, probes, weights)
    after = before + (without_each[..., None] * effects).sum(1)

    # Each star is judged by its own L1, so that no one star decides.
    old_norms, new_norms = np.abs(before).sum(1), np.abs(after).sum(1)
    old, new = weights @ old_norms, weights @ new_norms
    gains = weights * (old_norms - new_norms)
    is_clear = gains.sum() > _SIGMAS * math.sqrt(gains @ gains)
    if new > (1 - _GAIN) * old or not is_clear:
        return no_gain
    coefficients = np.zeros(len(ORDERS))
    coefficients[free] = fitted
    return Trial(
        Correction(_SIGMA * fwhm, coefficients),
        f"{len(stamps)} stars, left out in turn, go from {old:.3f} to {new:.3f} "
        "in L1, noise included",
    )


def _amplitudes(
    residuals: np.ndarray, effects: np.ndarray, probes: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """
    Return the terms' amplitudes from all stars, and by star from all but that one.

    Least squares would prefer a correction that smooths the noise away. Instead the
    residual is made to vanish along ``probes``: the terms of a star with no noise.
    """
    matrices = weights[:, None, None] * (probes @ effects.mT)
    vectors = weights[:, None] * (residuals @ probes.T)
    damping = _DAMPING * (probes**2).sum(1).mean() * np.eye(len(probes))
    matrix, vector = matrices.sum(0) + damping, vectors.sum(0)
    without_each = np.linalg.solve(matrix - matrices, (vector - vectors)[..., None])
    return -np.linalg.solve(matrix, vector), -without_each[..., 0]
