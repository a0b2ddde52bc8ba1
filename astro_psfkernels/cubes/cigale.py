"""A table of pixels, with the columns of pcigale's session/configuration.py."""

from __future__ import annotations

from collections.abc import Mapping

import astropy.units as u
import numpy as np
from astropy.table import QTable, Table

from .. import _checks
from .._errors import InputError, warn
from .._options import option
from ..instruments.catalogue import camera_named
from .contents import CubeContents


def for_cigale(
    cube: CubeContents,
    table: QTable,
    redshift: float | None,
    distance: u.Quantity | None,
    filters: Mapping[str, str] | None,
) -> Table:
    """Return the result of `pixel_table` as CIGALE reads it."""
    if distance is None and not redshift:
        raise InputError(
            f"CIGALE puts an object at redshift 0 at 10 pc; give {option('redshift')} "
            f"or {option('distance')}"
        )
    ids = [f"x{x:g}_y{y:g}" for x, y in zip(table["x"], table["y"], strict=True)]
    result = Table({"id": np.array(ids, str)})
    result["redshift"] = np.full(len(ids), _checks.number(redshift or 0, "redshift", 0))
    if distance is not None:
        result["distance"] = np.full(len(ids), _megaparsecs(distance))

    given = {cube.band_number(key): name for key, name in (filters or {}).items()}
    unknown = []
    for number, name in enumerate(cube.names):
        camera = str(cube.bands["camera"][number])
        column = given.get(number) or _filter_name(camera or name)
        if not column:
            column = "_".join(name.split())
            unknown.append(column)
        if column in result.colnames:
            raise InputError(
                f"two bands are both {column}; name one with {option('filters')}"
            )
        result[column] = table[name].to_value(u.mJy)
        errors = table[f"{name}_err"].to_value(u.mJy)
        if np.isfinite(errors).any():
            result[f"{column}_err"] = errors
    if unknown:
        warn(
            f"CIGALE's names for {', '.join(unknown)} are not known here, and it skips "
            f"columns that it does not know; give them with {option('filters')}"
        )
    return result


def _megaparsecs(distance: u.Quantity) -> float:
    is_length = isinstance(distance, u.Quantity) and distance.unit.is_equivalent(u.Mpc)
    if not (is_length and distance > 0):
        raise InputError(
            f"distance must be a length, such as 8.6 Mpc; got {distance!r}"
        )
    return distance.to_value(u.Mpc)


def _filter_name(band: str) -> str:
    """Return CIGALE's name for a camera's band, or "" if that is not known."""
    camera = camera_named(band)
    return camera.cigale.format(camera.band_name.split()[-1]) if camera else ""
