"""The stencil of a smooth kernel of any shape, held on larger pixels."""

import math

import numpy as np
from scipy import fft

from .fourier import lattice_transform
from .hankel import taper
from .stencils import AFFORDABLE_RADIUS, ArrayStencil, Multiplier, Stencil

# The share of a coarse array's Nyquist frequency above which its transform fades.
_FADE_START = 0.7
# The samples past its edge that the fading spreads it over.
_FADE_SPREAD = 8


class CoarseStencil(Stencil):
    """A smooth kernel, given by its sums over blocks of ``step`` pixels a side."""

    def __init__(self, array: np.ndarray, step: int) -> None:
        self._array, self.step = array, step
        self.radius = (len(array) // 2 + _FADE_SPREAD) * step
        self.band = np.pi / step

    def _fade(self, wx: np.ndarray, wy: np.ndarray) -> np.ndarray:
        along_x, along_y = (
            taper(np.abs(w), _FADE_START * self.band, self.band) for w in (wx, wy)
        )
        return np.outer(along_y, along_x)

    def transform(self, wx: np.ndarray, wy: np.ndarray) -> np.ndarray:
        coarse = lattice_transform(self._array, wx * self.step, wy * self.step)
        return coarse * self._fade(wx, wy)

    def _low_frequencies(self, shape: tuple[int, int]) -> np.ndarray:
        """Return the part of the real FFT, on a grid of this shape, that is not 0."""
        ny, nx = (side // self.step for side in shape)
        offsets = np.arange(len(self._array)) - len(self._array) // 2
        padded = np.zeros((ny, nx))
        padded[np.ix_(offsets, offsets)] = self._array
        wx, wy = 2 * self.band * fft.rfftfreq(nx), 2 * self.band * fft.fftfreq(ny)
        return fft.rfft2(padded) * self._fade(wx, wy)

    def multiplier(
        self, shape: tuple[int, int], dtype: np.dtype, workers: int
    ) -> Multiplier:
        low = self._low_frequencies(shape).astype(np.result_type(dtype, 1j))
        positive, negative = (len(low) + 1) // 2, len(low) // 2
        low = np.pad(low.T, [(0, 1), (0, 0)])

        def multiply(columns: np.ndarray, start: int, stop: int) -> None:
            columns[:, :positive] *= low[start:stop, :positive]
            columns[:, positive:-negative] = 0
            columns[:, -negative:] *= low[start:stop, -negative:]

        return multiply

    def array(self) -> np.ndarray:
        """Return the kernel on every pixel."""
        side = self.step * fft.next_fast_len(2 * self.radius // self.step + 1)
        columns = np.ones((side // self.step // 2 + 1, side), complex)
        self.multiplier((side, side), np.dtype(float), 1)(columns, 0, len(columns))
        offsets = np.arange(-self.radius, self.radius + 1)
        rows = fft.ifft(columns).T[offsets]
        array = fft.irfft(rows, side, workers=-1)[:, offsets]
        return array / array.sum()

    def _absolute(self) -> Stencil:
        weights = np.abs(self._array)
        return CoarseStencil(weights / weights.sum(), self.step)

    def _squared(self, exact: bool) -> Stencil:
        if exact and self.radius < AFFORDABLE_RADIUS:
            return ArrayStencil(self.array() ** 2)
        return CoarseStencil((self._array / self.step) ** 2, self.step)

    def autocorrelation(self, step: int, half: int) -> np.ndarray:
        # A sum over frequencies, close enough that the lags do not wrap around.
        count = len(self._array) + math.ceil(half * step / self.step)
        w = np.arange(-(count // 2), count // 2 + 1) * 2 * self.band / count
        power = np.abs(self.transform(w, w)) ** 2 / (count * self.step) ** 2
        lags = np.arange(-half, half + 1) * step * 2 * self.band / count
        return lattice_transform(power, lags, lags).real
