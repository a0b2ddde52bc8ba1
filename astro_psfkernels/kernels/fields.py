"""The kernel for a PSF that changes across an image."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import astropy.units as u
import numpy as np
from scipy import fft

from ..models.analytic import GaussianModel
from ..models.placed import Placed
from ..numerics.stencils import ArrayStencil
from ..numerics.threads import in_parallel
from ..numerics.varying import VaryingStencil
from .recipe import Options, Recipe
from .solution import Solution

# The error between nodes is found on a stamp of this side,
_STAMP = 48
# with this many samples across the target's FWHM.
_SAMPLES = 4
# A default target is this many times the widest PSF.
_ROOM = 1.1
# It is wider again by this many times the largest asymmetry, which is about what the
# major axis exceeds the mean by.
_STRETCH = 1.2


@dataclass(frozen=True, eq=False)
class PlacedField:
    """PSFs at the nodes of a grid on an image's pixels, by row and column."""

    psfs: Sequence[Sequence[Placed]]
    x: np.ndarray
    y: np.ndarray
    label: str
    files: tuple[str, ...]

    @property
    def widest(self) -> Placed:
        return max((psf for row in self.psfs for psf in row), key=lambda p: p.widest)

    @cached_property
    def envelope(self) -> Placed:
        """A circular PSF that those everywhere can reach, to choose a target by."""
        widest = self.widest
        stretch = 1 + _STRETCH * max(
            psf.shape.asymmetry for row in self.psfs for psf in row
        )
        blur = widest.fwhm * math.sqrt((_ROOM * stretch) ** 2 - 1)
        model = widest.circularized().model.convolved(GaussianModel(blur * u.arcsec))
        model.name = f"{self.label}, widened to {Placed(model).fwhm:.3g} arcsec"
        return Placed(model)


def solve_field(
    field: PlacedField,
    target: Placed,
    options: Options,
    build: Callable[[Recipe], Solution],
    workers: int,
) -> Solution:
    """Return the worst node's kernel, with the whole field's stencil and worst D."""
    target = options.delivered(target)
    # A field's PSFs lie on the pixels as they are, so there is nothing to average.
    options = replace(options, circularize=options.method.circular_only)
    distinct = list({id(psf): psf for row in field.psfs for psf in row}.values())
    kernels = in_parallel(
        build, [Recipe(psf, target, options) for psf in distinct], workers
    )
    by_psf = dict(zip(distinct, kernels, strict=True))
    nodes = [[by_psf[psf] for psf in row] for row in field.psfs]
    stencils = [
        [k.stencil or ArrayStencil(np.ones((1, 1))) for k in row] for row in nodes
    ]
    worst = max(by_psf.values(), key=lambda kernel: (kernel.is_unsafe, kernel.W_minus))
    return replace(
        worst,
        D=_worst_error(nodes, target),
        varying=VaryingStencil(stencils, field.x, field.y),
        recorded_names=(field.label, worst.target_name),
        file=next(iter(field.files), None),
    )


def _worst_error(nodes: Sequence[Sequence[Solution]], target: Placed) -> float:
    """Return the largest D: at a node, or in the middle of four."""
    k = 2 * np.pi * fft.fftfreq(_STAMP, target.fwhm / _SAMPLES)
    kx, ky = np.meshgrid(k[: _STAMP // 2 + 1], k)

    def source_of(node: Solution) -> np.ndarray:
        assert node.recipe is not None
        return node.recipe.shapes[0].spectrum(kx, ky)

    sources = np.array([[source_of(node) for node in row] for row in nodes])
    kernels = np.array([[node.form.spectrum(kx, ky) for node in row] for row in nodes])
    D = np.array([[node.D for node in row] for row in nodes])
    errors = [D.max()]
    for j, i in product(*(range(max(count - 1, 1)) for count in D.shape)):
        cell = np.s_[j : j + 2, i : i + 2]
        mixed = sources[cell].mean((0, 1)) * kernels[cell].mean((0, 1))
        residual = mixed - (sources[cell] * kernels[cell]).mean((0, 1))
        errors.append(
            D[cell].mean() + np.abs(fft.irfft2(residual, (_STAMP,) * 2)).sum()
        )
    return float(max(errors))
