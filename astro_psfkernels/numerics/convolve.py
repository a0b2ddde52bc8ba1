"""FFT convolution that works in strips and skips the frequencies a kernel removes."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from . import splines
from .fill import continue_past_edge, edge_profiles
from .fourier import fast_length, frequencies
from .multipliers import columns_kept, quick_multiplier
from .stencils import Multiplier, Stencil
from .threads import in_strips

# The sky is told from a sample with about this many pixels a side.
_SAMPLE_SIDE = 32


@dataclass(frozen=True)
class Lattice:
    """The pixels wanted: every ``step``-th, and ``margin`` more past each edge."""

    step: int = 1
    margin: int = 0
    # The sides (top, bottom, left, right) on which the array was cut from a larger
    # image. Nothing within the kernel's reach of them is wanted: they need no margin.
    cut: tuple[bool, ...] = (False,) * 4
    # Whether to give the coefficients of the spline through them, in their place.
    as_spline: bool = False

    def size(self, pixels: int) -> int:
        return math.ceil((pixels - 1) / self.step) + 1 + 2 * self.margin

    def places(self, pixels: int) -> np.ndarray:
        """Return the wanted pixels of an axis, counted from its first."""
        return self.step * (np.arange(self.size(pixels)) - self.margin)

    def wanted(self, pixels: int, pad: int) -> slice:
        """Return the wanted part of an axis that has ``pad`` pixels before it."""
        first = pad - self.margin * self.step
        return slice(first, first + self.size(pixels) * self.step, self.step)

    def finished(self, values: np.ndarray, workers: int) -> np.ndarray:
        """Return what is wanted, given the values. They may be overwritten."""
        return splines.coefficients(values, workers) if self.as_spline else values

    @property
    def overhang(self) -> int:
        """The farthest that a wanted pixel lies outside the image."""
        return self.step * (self.margin + 1) - 1


EVERY_PIXEL = Lattice()


def convolve(
    data: np.ndarray,
    stencil: Stencil,
    *,
    cell: int | None = None,
    lattice: Lattice = EVERY_PIXEL,
    workers: int = 1,
    overwrite: bool = False,
) -> np.ndarray:
    """
    Convolve finite data, in their own precision.

    With a ``cell`` the image is continued smoothly past its edges; without, by zeros.
    """
    dtype, (ny, nx) = data.dtype, data.shape
    reach = stencil.radius
    if lattice.as_spline and not stencil.varies:
        reach += splines.REACH * lattice.step
    top, bottom, left, right = (
        lattice.overhang + (0 if is_cut and not stencil.varies else reach)
        for is_cut in lattice.cut
    )
    least = 2 * stencil.radius + 1
    height = fast_length(max(top + ny + bottom, least), stencil.step, real=False)
    length = fast_length(max(left + nx + right, least), stencil.step, real=True)
    level = _sky_level(data) if cell else dtype.type(0)
    rows = _Rows(data, level, (left, right), length, cell)
    if stencil.varies:
        whole = np.zeros((length, top + ny + bottom), dtype)
        _lay_out(whole, rows.padded(0, ny).T, rows.edges().T, top, bottom)
        smooth = stencil.applied(whole.T[:, : left + nx + right], top, workers)
        smooth += level
        wanted = tuple(lattice.wanted(n, lattice.overhang) for n in data.shape)
        return lattice.finished(smooth[wanted], workers)

    kept = columns_kept(stencil, length)
    wanted_y, wanted_x = lattice.wanted(ny, top), lattice.wanted(nx, left)
    shape = lattice.size(ny), lattice.size(nx)
    result = data if overwrite and shape == data.shape else np.empty(shape, dtype)
    # By (column, row), so that both passes of the FFT run along the last axis.
    # With a length of 2**n, the columns would compete for the same lines of the cache.
    spectra = np.empty((kept, max(ny, len(result)) | 8), np.result_type(dtype, 1j))
    edge_spectra = fft.rfft(rows.edges())[..., :kept].T
    multiply = quick_multiplier(stencil, (height, length), dtype, workers)
    if lattice.as_spline:
        multiply = _to_spline(multiply, (height, length), lattice.step, dtype)
    sky = dtype.type(level * stencil.total)

    def forward_rows(start: int, stop: int) -> None:
        spectra[:, start:stop] = fft.rfft(rows.padded(start, stop))[:, :kept].T

    def filter_columns(start: int, stop: int) -> None:
        columns = np.empty((stop - start, height), spectra.dtype)
        own, edges = spectra[start:stop, :ny], edge_spectra[start:stop]
        _lay_out(columns, own, edges, top, bottom)
        columns = fft.fft(columns, overwrite_x=True)
        multiply(columns, start, stop)
        columns = fft.ifft(columns, overwrite_x=True)
        spectra[start:stop, : len(result)] = columns[:, wanted_y]

    def inverse_rows(start: int, stop: int) -> None:
        lines = np.empty((stop - start, length // 2 + 1), spectra.dtype)
        lines[:, :kept] = spectra[:, start:stop].T
        lines[:, kept:] = 0
        np.add(fft.irfft(lines, length)[:, wanted_x], sky, out=result[start:stop])

    in_strips(forward_rows, ny, length, workers)
    in_strips(filter_columns, kept, 2 * height, workers)
    in_strips(inverse_rows, len(result), length, workers)
    return result


def _to_spline(
    multiply: Multiplier, shape: tuple[int, int], step: int, dtype: np.dtype
) -> Multiplier:
    """Add to a multiplier the filter from samples to their spline's coefficients."""
    along_x, along_y = (
        (1 / splines.sampled_transform(w * step)).astype(dtype)
        for w in frequencies(shape)
    )

    def both(columns: np.ndarray, start: int, stop: int) -> None:
        multiply(columns, start, stop)
        columns *= np.outer(along_x[start:stop], along_y)

    return both


def _lay_out(
    lines: np.ndarray, own: np.ndarray, edges: np.ndarray, before: int, after: int
) -> None:
    """Fill lines with their own values between two margins, and then zeros."""
    end = before + own.shape[-1]
    continue_past_edge(edges[..., 0], lines[..., :before][..., ::-1])
    lines[..., before:end] = own
    continue_past_edge(edges[..., 1], lines[..., end : end + after])
    lines[..., end + after :] = 0


def _sky_level(data: np.ndarray) -> np.floating:
    """Return the sky if it stands out: without it, less is lost to rounding."""
    sample = data[
        tuple(slice(None, None, max(n // _SAMPLE_SIDE, 1)) for n in data.shape)
    ]
    ordered = np.sort(sample, axis=None)
    low, middle, high = (
        ordered[round(s * (sample.size - 1))] for s in (0.16, 0.5, 0.84)
    )
    return data.dtype.type(middle if low > 0 or high < 0 else 0)


class _Rows:
    """An image's rows with their margins, made a strip at a time."""

    def __init__(
        self,
        data: np.ndarray,
        level: np.floating,
        margins: tuple[int, int],
        length: int,
        cell: int | None,
    ) -> None:
        self._data, self._level, self._margins = data, level, margins
        self._length, self._cell = length, cell
        self._sides = self._profiles(data.T).T  # by (row, depth, side)

    def _profiles(self, lines: np.ndarray) -> np.ndarray:
        if not self._cell:
            return np.zeros((2, 1, lines.shape[1]), lines.dtype)
        return (edge_profiles(lines, self._cell) - self._level).astype(lines.dtype)

    def padded(self, start: int, stop: int) -> np.ndarray:
        rows = np.empty((stop - start, self._length), self._data.dtype)
        own = self._data[start:stop]
        own = own - self._level if self._level else own
        _lay_out(rows, own, self._sides[start:stop], *self._margins)
        return rows

    def edges(self) -> np.ndarray:
        """Return the few rows that mix to give the margins above and below."""
        profiles = self._profiles(self._data)  # by (side, depth, column)
        # A corner is as smooth as the farther of its two distances makes it.
        depths = np.arange(profiles.shape[1])
        corners = profiles[..., [0, -1]][:, np.maximum.outer(depths, depths)]
        rows = np.empty((2, len(depths), self._length), self._data.dtype)
        _lay_out(rows, profiles, corners, *self._margins)
        return rows
