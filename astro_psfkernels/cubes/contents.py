"""All that a cube holds, as a plain record for its files, tables and plots."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import astropy.units as u
import numpy as np
from astropy.table import QTable
from astropy.wcs import WCS

from .._errors import InputError
from ..io.units import parse_unit
from ..models.base import PSFModel
from ..numerics.correlation import Correlation


class NoSuchBand(InputError, KeyError):
    """Can be caught as a missing key is."""

    __str__ = InputError.__str__


@dataclass(frozen=True, eq=False)
class CubeContents:
    """The attributes of an `ImageCube`, with those that users do not see."""

    # By (band, y, x). These are Dask arrays if the cube is too large for memory.
    data: np.ndarray
    uncertainty: np.ndarray | None
    coverage: np.ndarray
    wcs: WCS
    unit: u.UnitBase | None
    psf: PSFModel
    background: str | None
    bands: QTable  # its D_2d is NaN until `ImageCube.bands` has been asked for
    noise_correlation: np.ndarray | None  # by band and lag
    cards: Mapping[str, str]  # for the header, such as OBJECT
    files: tuple[str, ...] = ()  # the inputs, which are never to be replaced

    @property
    def plane_shape(self) -> tuple[int, int]:
        return self.data.shape[1], self.data.shape[2]

    @property
    def names(self) -> list[str]:
        return [str(name) for name in self.bands["name"]]

    @property
    def units(self) -> list[u.UnitBase]:
        """Each band's unit: the cube's, or else its own."""
        return [self.unit or parse_unit(text) for text in self.bands["unit"]]

    @property
    def correlations(self) -> list[Correlation]:
        """That of each band's noise; NaN for a band without errors."""
        if self.noise_correlation is None:
            return [Correlation(np.full((1, 1), np.nan))] * len(self.bands)
        return [Correlation(np.asarray(each, float)) for each in self.noise_correlation]

    def has_errors(self, number: int) -> bool:
        """Tell whether a band has errors."""
        if self.noise_correlation is None:
            return False
        return bool(np.isfinite(self.noise_correlation[number]).all())

    def band_number(self, key: str | int) -> int:
        """Return the place of a band that is given by its name or its place."""
        names = self.names
        if isinstance(key, int | np.integer):
            return range(len(names))[key]
        words = str(key).upper().split()
        exact = [name == key for name in names]
        but_for_case = [name.upper().split() == words for name in names]
        by_last_word = [name.upper().split()[-1:] == words for name in names]
        for matches in (exact, but_for_case, by_last_word):
            if matches.count(True) == 1:
                return matches.index(True)
        listed = ", ".join(names)
        raise NoSuchBand(f"the cube has no band {key!r}; choose from {listed}")
