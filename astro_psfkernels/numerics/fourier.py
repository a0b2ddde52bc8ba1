"""The grids of frequency that an image's real FFT is on."""

import math

import numpy as np
from scipy import fft


def fast_length(least: int, multiple: int, real: bool = True) -> int:
    """Return a length that is quick to transform."""
    return multiple * fft.next_fast_len(math.ceil(least / multiple), real)


def frequencies(shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Return the (x, y) axes of a real FFT, in radians per pixel."""
    return 2 * np.pi * fft.rfftfreq(shape[1]), 2 * np.pi * fft.fftfreq(shape[0])


def lattice_transform(array: np.ndarray, wx: np.ndarray, wy: np.ndarray) -> np.ndarray:
    """Return a centred array's transform at any frequencies, in radians per sample."""
    offsets = np.arange(len(array)) - len(array) // 2
    along_x, along_y = (np.exp(-1j * np.outer(w, offsets)) for w in (wx, wy))
    return along_y @ array @ along_x.T
