"""
What a detector and drizzling do to a PSF, as factors of its transform.

Lengths are in arcseconds and wavenumbers in radians per arcsecond.
"""

import math
from dataclasses import dataclass

import numpy as np

# A detector repeats every 45 degrees. The cruciform needs this many directions there.
_OCTANT = (np.arange(48) + 0.5) * np.pi / 4 / 48
# For square pixels, a third of them is enough.
_FEW_DIRECTIONS = _OCTANT[1::3]
# A drop over this many detector pixels wide is a mistake.
MAX_PIXFRAC = 2


@dataclass(frozen=True)
class Drizzle:
    """How exposures were put on the pixels of a mosaic."""

    pixfrac: float  # the side of the drop, in detector pixels; 0 for no drop
    pixel: float  # the side of the output pixel

    def __post_init__(self) -> None:
        if not (0 <= self.pixfrac < math.inf and 0 <= self.pixel < math.inf):
            raise ValueError(
                "pixfrac and the output pixel must be finite and not negative; got "
                f"{self.pixfrac} and {self.pixel} arcsec"
            )


@dataclass(frozen=True)
class Detector:
    """The blurs between the focal plane and the pixel values, in one band."""

    pixel: float
    jitter: float = 0.0  # the standard deviation of the pointing, on each axis
    diffusion: float = 0.0  # and of the charge, before it is collected
    side_coupling: float = 0.0  # the share of a pixel's signal in each neighbour
    corner_coupling: float = 0.0  # and in each diagonal neighbour
    halo_share: float = 0.0  # of the flux, scattered into an exponential disc
    halo_scale: float = 0.0  # the disc's e-folding radius
    cruciform_share: float = 0.0  # of the flux, scattered along rows and columns
    cruciform_scale: float = 0.0  # the arms' e-folding length
    cruciform_inner: float = 0.0  # the radius inside which they are half as bright

    def transfer(
        self, k: np.ndarray, directions: np.ndarray, drizzle: Drizzle | None
    ) -> np.ndarray:
        """Return the transform by direction (radians from the rows) and wavenumber."""
        kx, ky = _components(k, directions)
        blur = np.exp(-0.5 * (self.jitter**2 + self.diffusion**2) * k**2)
        result = blur * _box(kx, ky, self.pixel) * self._scattering(k, kx, ky)
        if self.side_coupling or self.corner_coupling:
            result *= self._coupling(kx, ky)
        if drizzle is not None:
            result *= _box(kx, ky, drizzle.pixfrac * self.pixel)
            # The mosaic's axes may lie at any angle to the detector's.
            result *= _box(*_components(k, _FEW_DIRECTIONS), drizzle.pixel).mean(axis=0)
        return result

    def mean_transfer(self, k: np.ndarray, drizzle: Drizzle | None) -> np.ndarray:
        """Return the transform averaged over direction."""
        directions = _OCTANT if self.cruciform_share else _FEW_DIRECTIONS
        return self.transfer(k, directions, drizzle).mean(axis=0)

    def _coupling(self, kx: np.ndarray, ky: np.ndarray) -> np.ndarray:
        cos_x, cos_y = np.cos(kx * self.pixel), np.cos(ky * self.pixel)
        sides = 2 * self.side_coupling * (cos_x + cos_y - 2)
        corners = 4 * self.corner_coupling * (cos_x * cos_y - 1)
        return 1 + sides + corners

    def _scattering(self, k: np.ndarray, kx: np.ndarray, ky: np.ndarray) -> np.ndarray:
        direct = 1 - self.halo_share - self.cruciform_share
        result = direct + self.halo_share * (1 + (k * self.halo_scale) ** 2) ** -1.5
        if self.cruciform_share:
            arms = (self._arm(kx) + self._arm(ky)) / (2 * self._arm(np.zeros(1)))
            result = result + self.cruciform_share * arms
        return result

    def _arm(self, k: np.ndarray) -> np.ndarray:
        """Return the transform along one line of the cruciform, not normalised."""
        decay = 1 / self.cruciform_scale + 1j * k
        return ((1 + np.exp(-decay * self.cruciform_inner)) / decay).real


def _components(k: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.outer(np.cos(directions), k), np.outer(np.sin(directions), k)


def _box(kx: np.ndarray, ky: np.ndarray, side: float) -> np.ndarray:
    cycles = side / (2 * np.pi)
    return np.sinc(kx * cycles) * np.sinc(ky * cycles)
