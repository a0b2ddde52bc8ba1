"""Where a cube's pixels fall on an image, from a coarse mesh of exact places."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from ..io.geometry import PixelGrid, project

# The mesh is used if it is right to this many of the image's pixels.
_TOLERANCE = 5e-4
# The first side of its cells that is tried, in the cube's pixels.
_WIDEST = 512
# With narrower cells or more nodes than these, it would save little.
_NARROWEST = 4
_MOST_NODES = 3e5


class Mapping:
    """The map from one grid's pixels to another's."""

    def __init__(self, grid: PixelGrid, image: PixelGrid) -> None:
        self._grid, self._image = grid, image

    def exact(self, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the image's (x, y) on these columns and rows, or NaN."""
        # wcslib keeps working state in a WCS, so threads must not share one.
        wcss = self._grid.own_wcs(), self._image.own_wcs()
        return np.array(project(*wcss, *np.meshgrid(columns, rows)))

    @cached_property
    def mesh(self) -> np.ndarray | None:
        """The (x, y) at nodes from corner to corner; None if the map is not smooth."""
        ny, nx = self._grid.shape
        side = min(_WIDEST, max(ny, nx))
        while side >= _NARROWEST and 4 * ny * nx / side**2 <= _MOST_NODES:
            # Every other node is a check on its neighbours, and then joins them.
            axes = (
                np.linspace(-0.5, n - 0.5, 2 * math.ceil(n / side) + 1)
                for n in (nx, ny)
            )
            nodes = self.exact(*axes)
            if not np.isfinite(nodes).all():
                return None
            across = (nodes[:, :, :-2:2] + nodes[:, :, 2::2]) / 2 - nodes[:, :, 1::2]
            along = (nodes[:, :-2:2] + nodes[:, 2::2]) / 2 - nodes[:, 1::2]
            error = np.abs(across).max() + np.abs(along).max()
            if error < _TOLERANCE:
                return nodes
            # The error falls as the square of the side.
            side //= max(int(math.sqrt(error / _TOLERANCE)), 2)
        return None

    def __call__(self, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return `exact`, to within a thousandth of a pixel."""
        if self.mesh is None:
            return self.exact(columns, rows)
        ny, nx = self._grid.shape
        row, down = _cells(rows, ny, self.mesh.shape[1])
        column, across = _cells(columns, nx, self.mesh.shape[2])
        near = self.mesh[:, row[0] : row[-1] + 2]
        lines = near[:, :, column] + across * np.diff(near, axis=2)[:, :, column]
        result = np.diff(lines, axis=1).take(row - row[0], axis=1)
        result *= down[:, None]
        result += lines.take(row - row[0], axis=1)
        return result

    @cached_property
    def whole_offset(self) -> tuple[int, int] | None:
        """The image's (y, x) at the grid's first pixel, if they share their pixels."""
        if self.mesh is None:
            return None
        (ny, nx), (x, y) = self._grid.shape, self.mesh
        dx = x - np.linspace(-0.5, nx - 0.5, x.shape[1])
        dy = y - np.linspace(-0.5, ny - 0.5, len(y))[:, None]
        offset = round(dy[0, 0]), round(dx[0, 0])
        error = max(np.abs(dy - offset[0]).max(), np.abs(dx - offset[1]).max())
        return offset if error < _TOLERANCE else None


def _cells(places: np.ndarray, size: int, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the cell of the mesh that each place is in, and how far along it."""
    along = (places + 0.5) * (nodes - 1) / size
    cell = np.clip(along.astype(int), 0, nodes - 2)
    return cell, along - cell
