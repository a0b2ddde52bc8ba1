"""The NOISECOR extension of a matched image."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
from astropy.io import fits

from ..numerics.correlation import MAX_LAGS, Correlation
from ..storage.opening import HDU
from .pixels import Index

_EXTENSION = "NOISECOR"
_STEP_CARD = "LAGSTEP"


def correlation_hdu(
    by_plane: Mapping[Index, Correlation], leading: Sequence[int]
) -> fits.ImageHDU:
    """Return the correlation that all planes share, or that of each."""
    distinct = set(by_plane.values())
    step = min(each.step for each in distinct)
    half = min(math.ceil(max(each.reach for each in distinct) / step), MAX_LAGS)
    arrays = {each: each.at(step, half) for each in distinct}
    if len(distinct) == 1:
        (values,) = arrays.values()
    else:
        values = np.full((*leading, 2 * half + 1, 2 * half + 1), np.nan, np.float32)
        for index, each in by_plane.items():
            values[index] = arrays[each]
    hdu = fits.ImageHDU(values, name=_EXTENSION)
    hdu.header[_STEP_CARD] = step, "image pixels from one lag to the next"
    return hdu


def read_correlations(
    hdus: Sequence[HDU], leading: Sequence[int]
) -> dict[Index, Correlation]:
    """Undo `correlation_hdu`. A file without it, or cut since, gives nothing."""
    hdu = next((each for each in hdus if each.name == _EXTENSION), None)
    if hdu is None or hdu.data is None or _STEP_CARD not in hdu.header:
        return {}
    values, step = np.array(hdu.data, float), int(hdu.header[_STEP_CARD])
    indices = list(np.ndindex(*leading))
    if values.ndim == 2:
        return dict.fromkeys(indices, Correlation(values, step))
    if values.shape[:-2] != tuple(leading):
        return {}
    known = (index for index in indices if np.isfinite(values[index]).all())
    return {index: Correlation(values[index], step) for index in known}
