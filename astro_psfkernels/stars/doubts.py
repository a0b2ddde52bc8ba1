"""Whether the sources taken for stars are stars, and have one PSF between them."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from .fit import axes
from .search import Sample, Star, shapes
from .surfaces import term_count

# A source is clearly narrower than the stars by this much in the logarithm of its
# width,
_NARROWER = 0.15
# and by this many of its errors.
_NARROWER_SIGMAS = 4
# One more elongated than this may be a cosmic ray,
_ROUND = 1.3
# as may one narrower than this share of the camera's PSF.
_TOO_SHARP = 0.85

# A change across the field matters from this much in width, or its equal in shape.
_CHANGE = 0.1
# The chance of so good a trend in a field that has none.
_CHANCE = 1e-5
# The stars needed to fit a trend,
_FOR_SLOPE = 10
# and to let it curve.
_FOR_CURVE = 24
# A source is on a trend within this many of its errors.
_ON_TREND = 3
# How often a trend is fitted again to the sources on it.
_TREND_ROUNDS = 8


def narrower_sources(sample: Sample, camera_width: float | None) -> list[Star]:
    """Return the real sources that are sharper than the stars, as none can be."""
    floor = 0 if camera_width is None else _TOO_SHARP * camera_width
    found = []
    for source in sample.sources:
        fit = source.fit
        minor, major = axes(fit.covariance)
        margin = max(_NARROWER, _NARROWER_SIGMAS * fit.error)
        is_narrower = fit.width < sample.width * math.exp(-margin)
        if is_narrower and fit.width > floor and major < _ROUND * minor:
            found.append(source)
    return found


def change_across_field(sample: Sample) -> str | None:
    """Return in words how the PSF changes across the field, if it clearly does."""
    sources = sample.sources
    if len(sources) < _FOR_SLOPE:
        return None
    points, errors = shapes(sources)
    places = np.array([source.place for source in sources])
    x, y = ((places - places.mean(0)) / (np.ptp(places, axis=0) + 1)).T
    terms = np.transpose([np.ones_like(x), x, y, x * x, x * y, y * y])

    # The stars that are alike may be those of one part of the field. A trend through
    # them takes in their neighbours, and so spreads to the rest.
    stars = {id(star) for star in sample.stars}
    members = np.array([id(source) in stars or not stars for source in sources])
    for _ in range(_TREND_ROUNDS):
        count = term_count(2 if members.sum() >= _FOR_CURVE else 1)
        trend = _trend(terms[:, :count], points, members / errors)
        members = np.linalg.norm(points - trend, axis=1) < _ON_TREND * errors
    # Galaxies follow no trend, so few of them lie on any.
    if members.sum() < max(_FOR_SLOPE, len(stars), len(sources) / 3):
        return None

    # Sources that were chosen for lying on a trend cannot test it. All that are in
    # the same range of sizes and shapes do, wherever they lie.
    low, high = points[members].min(0), points[members].max(0)
    judges = ((points >= low) & (points <= high)).all(1)
    chance = _chance(terms[judges, :count], points[judges], errors[judges])
    change = np.ptp(trend[members], axis=0) * (chance < _CHANCE)
    in_width, in_shape = change[0], change[1:].max()
    if in_width > _CHANGE:
        return f"width changes by {math.expm1(in_width):.0%}"
    if in_shape > _CHANGE:
        return f"ellipticity changes by {2 * in_shape:.2f}"
    return None


def _chance(terms: np.ndarray, points: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Return the F test's chance of so good a trend, for each column of ``points``."""
    rows, count = terms.shape
    before, after = (
        (((points - _trend(model, points, 1 / errors)) / errors[:, None]) ** 2).sum(0)
        for model in (terms[:, :1], terms)
    )
    left = np.minimum(after / (before + 1e-30), 1)
    return special.betainc((rows - count) / 2, (count - 1) / 2, left)


def _trend(terms: np.ndarray, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the weighted least-squares fit of some terms, at every point."""
    design, data = terms * weights[:, None], points * weights[:, None]
    return terms @ np.linalg.lstsq(design, data)[0]
