"""A small, smooth correction to a kernel, which keeps its flux."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import signal

from .._limits import MAX_KERNEL_SIDE
from ..numerics.shapes import longest_side, render, turned_back
from . import arrays
from .fields import PlacedField, solve_field
from .forms import ArrayForm, Form, sampled_form
from .recipe import Options, Recipe
from .solution import Origin, Solution, solve_if_needed

# How often a Gaussian is differentiated along x and y, for each term. Every term
# sums to zero, so none changes the flux.
ORDERS = tuple((m, total - m) for total in range(1, 5) for m in range(total + 1))
# The terms are zero beyond this many of that Gaussian's sigmas.
_REACH = 7


def terms(sigma: float, kx: np.ndarray, ky: np.ndarray) -> np.ndarray:
    """Return the transform of each term, along a new first axis."""
    x, y = sigma * kx, sigma * ky
    gaussian = np.exp(-0.5 * (x**2 + y**2))
    return np.array([1j ** (m + n) * x**m * y**n * gaussian for m, n in ORDERS])


@dataclass(frozen=True, eq=False)
class Correction:
    """A point of unit flux, plus derivatives of a Gaussian."""

    sigma: float  # arcseconds
    coefficients: np.ndarray  # one for each of ORDERS

    def spectrum(self, kx: np.ndarray, ky: np.ndarray) -> np.ndarray:
        """Return the transform, at wavenumbers in radians per arcsecond."""
        x, y = 1j * self.sigma * kx, 1j * self.sigma * ky
        pairs = zip(self.coefficients, ORDERS, strict=True)
        polynomial = sum(value * x**m * y**n for value, (m, n) in pairs)
        return 1 + polynomial * np.exp(0.5 * (x**2 + y**2).real)


def refined(kernel: Solution, correction: Correction, turn: np.ndarray) -> Solution:
    """
    Return a kernel followed by a correction.

    ``turn`` takes an offset on the correction's axes to the kernel's. W- and the
    noise are those of the new kernel. D stays that of the old, since it compares the
    assumed PSFs, which the correction has just shown to be wrong.
    """
    assert kernel.varying is None, "a field's kernels go through refined_field"
    return replace(
        kernel,
        form=_corrected_form(kernel, correction, turn),
        origin=Origin.BUILT if kernel.origin is Origin.BUILT else Origin.GIVEN,
        recorded_D_2d=kernel.D_2d,
        recorded_W_minus=None,
    )


def refined_field(
    kernel: Solution,
    correction: Correction,
    turn: np.ndarray,
    field: PlacedField,
    options: Options,
    workers: int,
) -> Solution:
    """Return `refined` for the kernel of a field: every node gets the correction."""

    def build(recipe: Recipe) -> Solution:
        return refined(solve_if_needed(recipe, kernel.form.matrix), correction, turn)

    assert kernel.target is not None
    corrected = solve_field(field, kernel.target, options, build, workers)
    return replace(corrected, D=kernel.D, recorded_D_2d=kernel.D_2d)


def _corrected_form(kernel: Solution, correction: Correction, turn: np.ndarray) -> Form:
    form, matrix = kernel.form, kernel.form.matrix
    pixel, reach = longest_side(matrix), _REACH * correction.sigma

    def turned(kx: np.ndarray, ky: np.ndarray) -> np.ndarray:
        return correction.spectrum(*turned_back(turn, kx, ky))

    def both(kx: np.ndarray, ky: np.ndarray) -> np.ndarray:
        return form.spectrum(kx, ky) * turned(kx, ky)

    band = kernel.stencil.band if kernel.stencil else math.pi
    step = arrays.coarse_step(band / pixel, matrix)
    if step == 1:
        patch = render(turned, arrays.grid_side(reach, matrix), matrix)
        return ArrayForm(arrays.trim(signal.fftconvolve(form.array(), patch)), matrix)
    side = arrays.grid_side(form.radius * pixel + reach, step * matrix, MAX_KERNEL_SIDE)
    values = arrays.trim(render(both, side, step * matrix), fade=True)
    return sampled_form(values, matrix, step)
