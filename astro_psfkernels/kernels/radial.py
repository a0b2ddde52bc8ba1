"""Circular kernels, before they meet any pixels: K(r), its trim, D and W-."""

import math
from dataclasses import dataclass

import numpy as np

from .._limits import KEPT_FRACTION
from ..numerics.hankel import Grid, Table
from ..numerics.profiles import Function, Gaussian, Profile
from .filters import f_A, k_beta, phi

# Past the radius that holds the kept fraction, a kernel fades out by this factor.
# A sharp edge would put power at every frequency.
FADE = 1.2


@dataclass(frozen=True)
class RadialKernel:
    """A trimmed kernel of unit integral."""

    values: Table
    transform: Table
    W_minus: float
    power: float  # the integral of K squared

    def error(self, source: Profile, target: Profile) -> float:
        """Return D."""
        reach = max(source.extent + self.values.end, target.extent)
        grid = Grid(reach, min(self.transform.last_above(1e-7), source.band))
        matched = grid.inverse(source.transform(grid.k) * self.transform(grid.k))
        # Comparing ring fluxes holds even for a target far finer than the grid.
        edges = np.append(grid.r[:-1] * math.exp(grid.step / 2), reach)
        rings = np.diff(target.enclosed(edges), prepend=0)
        residual = rings - matched * grid.area
        # Both have unit flux, so what is missing here is in excess farther out.
        return float(np.abs(residual).sum() + abs(residual.sum()))


def trimmed(values: Table, k_max: float) -> RadialKernel:
    """Trim and normalise a kernel that has no power beyond ``k_max``."""
    r = values.x
    outside = np.cumsum((np.abs(values.values) * r**2)[::-1])[::-1]

    def holding(fraction: float) -> float:
        return float(r[np.flatnonzero(outside >= (1 - fraction) * outside[0])[-1]])

    start = holding(KEPT_FRACTION)
    end = min(FADE * start, values.end)
    if holding(1 - 1e-7) < 1.6 * start:
        # A kernel without wings costs little more to keep whole.
        start, end = holding(1 - 1e-6), 1.05 * holding(1 - 1e-7)
    start = min(start, 0.9 * end)
    grid = Grid(end, k_max + 40 / (end - start))
    depth = np.clip((grid.r - start) / (end - start), 0, 1)
    kernel = values(grid.r) * (1 - depth + np.sin(2 * np.pi * depth) / (2 * np.pi))
    kernel /= grid.integral(kernel)
    return RadialKernel(
        grid.over_r(kernel),
        grid.over_k(grid.forward(kernel)),
        W_minus=grid.integral(np.maximum(-kernel, 0)),
        power=grid.integral(kernel**2),
    )


def from_transform(transfer: Function, reach: float, k_max: float) -> RadialKernel:
    """Return the trimmed kernel with this transform."""
    grid = Grid(reach, k_max)
    return trimmed(grid.over_r(grid.inverse(transfer(grid.k))), k_max)


def filtered_kernel(source: Profile, target: Profile, k_H: float) -> RadialKernel:
    """Return the paper's kernel."""
    k_max = min(k_H, k_beta(target), target.band)

    def transfer(k: np.ndarray) -> np.ndarray:
        return phi(k, target) * target.transform(k) * f_A(k, k_H) / source.transform(k)

    # The filters ring for tens of periods beyond the PSFs' own wings.
    reach = 1.3 * max(source.extent, target.extent) + 100 * 2 * np.pi / k_max
    return from_transform(transfer, reach, k_max)


def gaussian_kernel(source: Profile, target: Profile) -> RadialKernel:
    """Return the exact kernel from a Gaussian to a wider one."""
    kernel = Gaussian(math.sqrt(target.fwhm**2 - source.fwhm**2))
    grid = Grid(1.3 * kernel.extent, kernel.band)
    return trimmed(grid.over_r(kernel.value(grid.r)), kernel.band)
