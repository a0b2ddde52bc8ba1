"""How much of a kernel falls on real data."""

import numpy as np
from scipy import sparse

from .convolve import convolve
from .lattice import EVERY_PIXEL, Lattice
from .splines import on_both_axes
from .stencils import Stencil


def coverage(
    valid: np.ndarray,
    stencil: Stencil,
    lattice: Lattice = EVERY_PIXEL,
    workers: int = 1,
) -> np.ndarray:
    """Return the share of the sum of |K| that falls on valid pixels."""
    if valid.all() and (cells := stencil.absolute_cells()):
        share = _of_a_rectangle(valid.shape, *cells, lattice)
    else:
        weights = valid.astype(np.float32)
        share = convolve(weights, stencil.absolute, lattice=lattice, workers=workers)
    return np.clip(share, 0, 1, out=share)


def _of_a_rectangle(
    shape: tuple[int, ...], edges: np.ndarray, cells: np.ndarray, lattice: Lattice
) -> np.ndarray:
    """Return the coverage with no holes, from the four corners of a summed table."""
    summed = np.pad(cells.cumsum(0).cumsum(1), [(1, 0), (1, 0)])
    summed = (summed / summed[-1, -1]).astype(np.float32)

    def between_the_sides(size: int) -> sparse.csr_array:
        pixels = lattice.places(size)
        return _linear(pixels + 0.5, edges) - _linear(pixels + 0.5 - size, edges)

    rows, columns = map(between_the_sides, shape)
    return on_both_axes(rows, columns, summed)


def _linear(places: np.ndarray, nodes: np.ndarray) -> sparse.csr_array:
    """Return the matrix that interpolates linearly, and is constant past the ends."""
    along = np.interp(places, nodes, np.arange(len(nodes)))
    first = np.minimum(along.astype(int), len(nodes) - 2)
    weights = np.c_[first + 1 - along, along - first].astype(np.float32)
    columns, starts = np.c_[first, first + 1], 2 * np.arange(len(places) + 1)
    return sparse.csr_array(
        (weights.ravel(), columns.ravel(), starts), (len(places), len(nodes))
    )
