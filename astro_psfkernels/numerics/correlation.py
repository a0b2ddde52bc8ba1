"""How the noise in one pixel goes with that in its neighbours."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from .fourier import lattice_transform
from .stencils import Stencil

# A correlation is followed this many FWHM, and for at most this many samples.
REACH_FWHM = 15
MAX_LAGS = 160
# Frequencies at which a kernel passes less than this share of the power are left out.
_NEGLIGIBLE_POWER = 1e-5
# A measured covariance may be this lopsided, as a share of its peak.
_LOPSIDED = 0.1


@dataclass(frozen=True, eq=False)
class Correlation:
    """The correlation by lag, every ``step`` pixels, with 1 in the middle."""

    values: np.ndarray
    step: int = 1

    @classmethod
    def from_covariance(cls, covariance: np.ndarray, step: int = 1) -> Correlation:
        """Check and normalise a centred array, or raise a ValueError."""
        ny, nx = covariance.shape
        peak, reversed_ = covariance[ny // 2, nx // 2], covariance[::-1, ::-1]
        has_peak = ny % 2 and nx % 2 and 0 < np.abs(covariance).max() <= peak < np.inf
        if not has_peak or np.abs(covariance - reversed_).max() > _LOPSIDED * peak:
            raise ValueError("not a covariance")
        side = max(ny, nx)
        margins = [[(side - ny) // 2], [(side - nx) // 2]]
        return cls(np.pad(covariance + reversed_, margins) / (2 * peak), step)

    @property
    def reach(self) -> int:
        """The largest lag, in pixels."""
        return len(self.values) // 2 * self.step

    def at(self, step: int, half: int) -> np.ndarray:
        """Return the correlation every ``step`` pixels, out to ``half`` such steps."""
        lags = np.arange(-half, half + 1) * step / self.step + len(self.values) // 2
        places = np.meshgrid(lags, lags, indexing="ij")
        order = 0 if step % self.step == 0 else 5
        return ndimage.map_coordinates(
            self.values, places, float, order, "grid-constant"
        )

    @property
    def core_area(self) -> float:
        """The pixels whose noise goes closely with the middle one's."""
        return float((np.maximum(self.values, 0) ** 4).sum()) * self.step**2

    def variance_of_sum(self, weights: np.ndarray) -> float:
        """Return the variance of a weighted sum of samples, each of variance 1."""
        half = min(len(self.values) // 2, max(weights.shape) - 1)
        shape = [
            fft.next_fast_len(max(n, half + 1) + half, True) for n in weights.shape
        ]
        overlap = fft.irfft2(np.abs(fft.rfft2(weights, shape)) ** 2, shape)
        lags = np.arange(-half, half + 1)
        near = self.values[np.ix_(*[lags + len(self.values) // 2] * 2)]
        return float(np.maximum((overlap[np.ix_(lags, lags)] * near).sum(), 0))


INDEPENDENT = Correlation(np.ones((1, 1)))


def sampling_step(stencil: Stencil | None) -> int:
    """Return how sparsely, as a power of two, smoothed noise can be sampled."""
    if stencil is None:
        return 1
    w, zero = np.linspace(0, min(stencil.band, np.pi), 64), np.zeros(1)
    along_axes = stencil.transform(w, zero).ravel(), stencil.transform(zero, w).ravel()
    power = np.abs(along_axes).max(axis=0) ** 2
    highest = w[power > _NEGLIGIBLE_POWER * power.max()][-1] + w[1]
    return 2 ** max(math.floor(math.log2(np.pi / highest)), 0)


def smoothed(
    before: Correlation, stencil: Stencil | None, fwhm: float
) -> tuple[Correlation, float]:
    """
    Return noise's correlation after a kernel that leaves a PSF of ``fwhm`` pixels.

    The second value is its variance over what independent pixels would have left.
    """
    if stencil is None:
        return before, 1.0
    step = max(sampling_step(stencil), before.step)
    widening = min(2 * stencil.radius, REACH_FWHM * fwhm)
    half = min(math.ceil((before.reach + widening) / step), MAX_LAGS)
    if not before.reach:
        covariance = stencil.autocorrelation(step, half)
        return Correlation(covariance / covariance[half, half], step), 1.0
    # Twice the lags that are kept, so that those beyond do not wrap around onto them.
    count = fft.next_fast_len(4 * half + 1)
    w = 2 * np.pi * fft.fftfreq(count, step)
    own = w * before.step
    power = lattice_transform(before.values, own, own).real * before.step**2
    power = np.maximum(power, 0) * np.abs(stencil.transform(w, w)) ** 2
    lags = np.arange(-half, half + 1)
    covariance = fft.ifft2(power).real[np.ix_(lags, lags)] / step**2
    variance = covariance[half, half]
    return Correlation(covariance / variance, step), variance / stencil.power
