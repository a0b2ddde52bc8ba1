"""Comparing the same stars in two bands, on stamps whose samples scale with the PSF."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..models.placed import Placed
from ..numerics.shapes import render

# The samples across the FWHM.
SAMPLING = 4
# The radius of a stamp, in FWHM,
EXTENT = 4
# and of the part of it that is compared.
RADIUS = 2.5
_HALF = SAMPLING * EXTENT
# The (x, y) of each sample from the star, in FWHM.
OFFSETS = np.mgrid[-_HALF : _HALF + 1, -_HALF : _HALF + 1][::-1] / SAMPLING
USED = np.hypot(*OFFSETS) <= RADIUS
# The terms of a sloping sky, at the samples that are compared.
_SKY = np.array([np.ones(USED.sum()), *OFFSETS[:, USED]])
# A star's flux is summed within this many FWHM, and its sky is taken from the rest.
_APERTURE_RADIUS = 1.5
_APERTURE = np.hypot(*OFFSETS)[USED] <= _APERTURE_RADIUS
# A PSF is drawn this many times wider than a stamp, lest its wings fold back into it.
_ROOM = 5


def perfect_stamp(psf: Placed) -> np.ndarray:
    """Return a star of unit flux."""
    side = USED.shape[0]
    wide = render(psf.shape.spectrum, _ROOM * side, psf.fwhm / SAMPLING * np.eye(2))
    middle = slice(_ROOM // 2 * side, (_ROOM // 2 + 1) * side)
    return wide[middle, middle]


@dataclass(frozen=True, eq=False)
class Comparison:
    """
    Takes from each star its counterpart in another band, times its colour, and a sky.

    The colour is measured with weights that have no noise. A least-squares fit of one
    noisy stamp to another would make it too small.
    """

    models: np.ndarray  # by (star, term, sample): what is taken away
    readers: np.ndarray  # likewise: what measures how much of each there is
    fluxes: np.ndarray

    @classmethod
    def between(
        cls,
        stamps: np.ndarray,
        others: np.ndarray,
        perfect: np.ndarray,
        recentre: bool = False,
    ) -> Comparison:
        """Weigh by the perfect star. If ``recentre``, each star may move a little."""
        slopes = [slope[USED] for slope in np.gradient(perfect)] if recentre else []
        ideal = np.array([perfect[USED], *slopes, *_SKY])
        return cls._weighted(stamps, others, ideal, ideal)

    @classmethod
    def in_aperture(
        cls, stamps: np.ndarray, others: np.ndarray, perfect: np.ndarray
    ) -> Comparison:
        """Use plain sums: noisier, but right whatever the stars' shapes and offsets."""
        ideal = np.array([perfect[USED], *_SKY])
        weights = np.array([_APERTURE, *_SKY * ~_APERTURE])
        return cls._weighted(stamps, others, ideal, weights)

    @classmethod
    def _weighted(
        cls,
        stamps: np.ndarray,
        others: np.ndarray,
        ideal: np.ndarray,
        weights: np.ndarray,
    ) -> Comparison:
        models = np.repeat(ideal[None], len(stamps), 0)
        models[:, 0] = others[:, USED]
        readers = np.linalg.solve(weights @ models.mT, weights[None])
        flux_reader = np.linalg.solve(weights @ ideal.T, weights)[0]
        return cls(models, readers, stamps[:, USED] @ flux_reader)

    def residuals(self, stamps: np.ndarray) -> np.ndarray:
        """Return what is left, by (star, sample), as a share of each star's flux."""
        values = stamps[:, USED]
        amounts = self.readers @ values[..., None]
        return (values - (amounts * self.models).sum(1)) / self.fluxes[:, None]


def star_weights(residuals: np.ndarray) -> np.ndarray:
    """Return weights that are small for a star that is noisy, or unlike the rest."""
    power = ((residuals - np.median(residuals, 0)) ** 2).mean(1)
    # The floor keeps the best few stars from having all the say.
    weights = 1 / (power + np.median(power) + 1e-30)
    return weights / weights.sum()


def common_residual(residuals: np.ndarray) -> float:
    """
    Return the L1 norm of the residual that the stars have in common.

    Noise would add to a sum of absolute values. So each star's residual takes its
    signs from the mean of the others, and its noise then cancels.
    """
    weighted = star_weights(residuals)[:, None] * residuals
    signs = np.sign(weighted.sum(0) - weighted)
    return max(float((signs * weighted).sum()), 0.0)


@dataclass(frozen=True, eq=False)
class Stack:
    """A band's mean star, of unit flux, and what the reference's leaves of it."""

    star: np.ndarray  # NaN outside the part compared
    residual: np.ndarray
    L1: float
    noise: float  # the L1 of the noise in the residual, which can hide as much

    @classmethod
    def of(cls, stamps: np.ndarray, others: np.ndarray, perfect: np.ndarray) -> Stack:
        """Stack a band's stamps; ``others`` are the reference's of the same stars."""
        residuals = Comparison.in_aperture(stamps, others, perfect).residuals(stamps)
        ideal = np.broadcast_to(perfect, stamps.shape)
        flaws = Comparison.in_aperture(stamps, ideal, perfect).residuals(stamps)
        star, residual = np.full((2, *USED.shape), np.nan)
        star[USED] = perfect[USED] + star_weights(flaws) @ flaws
        weights = star_weights(residuals)
        residual[USED] = weights @ residuals
        variance = (
            weights**2 @ (residuals - residual[USED]) ** 2 / (1 - weights @ weights)
        )
        # The mean absolute value of Gaussian noise is sqrt(2 / pi) of its sigma.
        noise = float(np.sqrt(2 / np.pi * variance).sum())
        return cls(star, residual, common_residual(residuals), noise)
