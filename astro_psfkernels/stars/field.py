"""An image's own field of PSFs, measured from its stars."""

from __future__ import annotations

import math
import os
from typing import Any

import numpy as np
from scipy import spatial

from .._errors import InputError, about, warn
from ..instruments.field import PSFField
from ..io.image import Image
from ..models.fields import StampField, spans_of
from .field_model import FieldModel
from .field_search import find_field_stars
from .given import given_on
from .surfaces import MAX_DEGREE

# A source further than this share of the image's side from any star draws a warning.
_MAX_GAP = 1 / 3


def field_from_stars(
    image: Image, *, stars: Any = None, degree: int | None = None
) -> PSFField:
    """Return the field of an image's stars. See `PSFField.from_stars`."""
    if isinstance(degree, float) or degree not in (None, *range(MAX_DEGREE + 1)):
        raise InputError(f"degree must be None or 0 to {MAX_DEGREE}; got {degree!r}")
    with about(image.name):
        if len(image.pixels.shape) != 2:
            raise InputError("stars are measured in a 2-D image; give one plane")
        given = given_on(stars, image.grid)
        found, source_places = find_field_stars(image, given, degree)
    size = np.array(image.pixels.shape[::-1])
    places = np.array([star.place for star in found])
    gaps, _ = spatial.KDTree(places).query(source_places)
    if gaps.max() > _MAX_GAP * size.max():
        warn(
            f"{image.name}: some of it is {gaps.max():.0f} pixels from the nearest "
            "good star, so the PSF there is a guess; check the field's plot, or cut "
            "that part off"
        )
    # The polynomials hold for about one star's spacing beyond the outermost.
    margin = np.ptp(places, axis=0) / math.sqrt(len(places))
    corners = np.clip([places.min(0) - margin, places.max(0) + margin], 0, size - 1)
    model = FieldModel(found, size, degree)
    field = StampField(
        model,
        step=(model.step, model.step),
        spans=spans_of(*corners.T),
        label=f"{len(found)} stars of {os.path.basename(image.name)}",
        matrix=image.grid.matrix,
        files=image.files,
    )
    return PSFField(field)
