"""What an index takes of an image and of its WCS."""

from typing import Any

import numpy as np
from astropy.wcs import WCS


def basic_keys(item: Any, dimensions: int) -> tuple[int | slice, ...] | None:
    """Return an index as an integer or a slice for each axis, if it is that simple."""
    keys = list(item) if isinstance(item, tuple) else [item]
    if not all(key is ... or isinstance(key, slice | int | np.integer) for key in keys):
        return None
    place = keys.index(...) if ... in keys else len(keys)
    before, after = keys[:place], keys[place + 1 :]
    return *before, *[slice(None)] * (dimensions - len(before) - len(after)), *after


def wcs_of_part(
    wcs: WCS | None, shape: tuple[int, ...], keys: tuple[int | slice, ...]
) -> WCS | None:
    """Return the WCS of a slice of an array, if it has one."""
    # A row or a spectrum has no FITS WCS of its own.
    if wcs is None or not all(isinstance(key, slice) for key in keys[-2:]):
        return None
    sizes = shape[-wcs.naxis :]
    wanted = [range(n)[key] for key, n in zip(keys[-wcs.naxis :], sizes, strict=True)]
    axes = [axis for axis in wanted if isinstance(axis, range)]
    if len(axes) < len(wanted):
        wcs, axes = wcs.sub(2), axes[-2:]
    part = wcs[tuple(slice(axis.start, None) for axis in axes)]
    steps = np.array([axis.step for axis in axes[::-1]])
    if (steps != 1).any():
        if part.has_distortion:
            return None
        _take_every(part, steps)
    part.array_shape = tuple(map(len, axes))
    return part


def _take_every(wcs: WCS, steps: np.ndarray) -> None:
    """Keep a WCS's first pixel where it is, and skip some after it along each axis."""
    # astropy's own slicing takes a step for binning, which moves the pixels' centres.
    wcs.wcs.crpix = (wcs.wcs.crpix - 1) / steps + 1
    if wcs.wcs.has_cd():
        wcs.wcs.cd = wcs.wcs.cd * steps
    if wcs.wcs.has_pc() or not wcs.wcs.has_cd():
        wcs.wcs.pc = wcs.wcs.get_pc() * steps
    wcs.wcs.set()
