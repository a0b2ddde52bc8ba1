"""The two low-pass filters of Aniano et al. (2011)."""

from typing import NamedTuple

import numpy as np

from ..numerics.hankel import taper
from ..numerics.profiles import CutoffCause, Profile

# These four are the paper's. f_A starts to fall at this share of k_H.
_F_A_START = 0.7
# phi starts to fall at this share of where it ends,
_PHI_START = 0.9
# which is at this many times 2 pi / FWHM.
_PHI_END = 4
# The factor in phi's exponent.
_PHI_STEEPNESS = 1.8249


def f_A(k: np.ndarray, k_H: float) -> np.ndarray:
    """The filter that keeps the kernel from dividing by a vanishing transform."""
    return taper(k, _F_A_START * k_H, k_H)


def k_beta(profile: Profile) -> float:
    """The wavenumber at which `phi` reaches zero."""
    return _PHI_END * 2 * np.pi / profile.fwhm


def phi(k: np.ndarray, profile: Profile) -> np.ndarray:
    """The filter that removes structure far finer than a PSF's own width."""
    depth = np.clip((k / k_beta(profile) - _PHI_START) / (1 - _PHI_START), 0, 1)
    return np.where(depth < 1, np.exp(-((_PHI_STEEPNESS * depth) ** 4)), 0)


class Cutoff(NamedTuple):
    k_H: float
    cause: CutoffCause | None  # None if the level set it


def cutoff(source: Profile, level: float) -> Cutoff:
    """Return k_H. It stays where the source's `phi` is 1, so none need divide by it."""
    k_H, cause = source.cutoff(level)
    limit = _PHI_START * k_beta(source)
    return Cutoff(k_H, cause) if k_H <= limit else Cutoff(limit, "sampling")
