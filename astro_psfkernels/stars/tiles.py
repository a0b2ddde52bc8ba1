"""Which parts of an image to look for stars in, and reading them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..io.geometry import within
from ..io.pixels import Array, Box, computed, sample_boxes

# Of a large image, at most this many boxes are read.
_MAX_BOXES = 5
# A wide PSF needs a wider field to hold as many stars, but by at most this factor.
_MAX_WIDENING = 2


class Plane(Protocol):
    """An image of which a box can be asked for. It may have to be computed."""

    def __getitem__(self, box: Box, /) -> Array: ...


@dataclass(frozen=True, eq=False)
class Tile:
    """A part of an image to search, with NaN where it has no data."""

    data: np.ndarray
    corner: tuple[float, float] = (0, 0)  # the (x, y) of its first pixel
    given: np.ndarray | None = None  # rows of (x, y) in the image: the only stars

    @classmethod
    def of_box(
        cls, data: np.ndarray, box: Box, given: np.ndarray | None, step: int = 1
    ) -> Tile:
        """Return every ``step``-th pixel of a box. All places are in those steps."""
        corner = box[1].start / step, box[0].start / step
        places = None if given is None else given / step
        return cls(data[::step, ::step].copy(), corner, places)


def read_tiles(
    plane: Plane, boxes: Sequence[Box], given: np.ndarray | None, step: int
) -> list[Tile]:
    """Return every ``step``-th pixel of some boxes of a plane."""
    return [
        Tile.of_box(np.asarray(computed(plane[box])), box, given, step) for box in boxes
    ]


def star_boxes(
    shape: Sequence[int], side: int, given: np.ndarray | None, step: int = 1
) -> list[Box]:
    """
    Return a small image whole, or the boxes of a large one to look for stars in.

    They are larger than ``side`` if only every ``step``-th pixel will be used.
    """
    side *= min(step, _MAX_WIDENING)
    usual = sample_boxes(shape, side)
    if given is None or usual == [(slice(0, shape[0]), slice(0, shape[1]))]:
        return usual
    boxes: list[Box] = []
    while len(given) and len(boxes) < _MAX_BOXES:
        # Each box is centred on those of the remaining stars that lie thickest.
        cells = given // (side // 2)
        distinct, counts = np.unique(cells, axis=0, return_counts=True)
        middle = given[(cells == distinct[counts.argmax()]).all(1)].mean(0)
        last = np.maximum(np.array(shape[::-1]) - side, 0)
        x, y = np.clip(middle - side // 2, 0, last).astype(int).tolist()
        box = slice(y, min(y + side, shape[0])), slice(x, min(x + side, shape[1]))
        boxes.append(box)
        given = given[~within((side, side), *(given - (x, y)).T)]
    return boxes
