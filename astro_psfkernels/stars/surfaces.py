"""Polynomials in the position on an image, of a degree that the data choose."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

MAX_DEGREE = 6
# The degree of the polynomial that has no terms, and so is zero.
NO_TERMS = -1
# Each term of a polynomial needs this many stars.
_STARS_PER_TERM = 3
# Combinations of terms that the stars hold this much less well than the best are left
# at zero, as when the stars lie along a line.
_SINGULAR = 1e-6
# A row that decides a term by itself has a leverage of one, which cannot be divided by.
_LEAST_SLACK = 1e-6


def term_count(degree: int) -> int:
    """Return the number of terms in a polynomial of x and y."""
    return (degree + 1) * (degree + 2) // 2


def position_terms(places: ArrayLike, size: np.ndarray) -> np.ndarray:
    """
    Return 1, x, y, x², xy, y² and so on, along the last axis, for each (x, y).

    Both run from -1 to 1 across an image whose (nx, ny) is ``size``.
    """
    x, y = np.transpose(2 * np.asarray(places) / size - 1)
    degrees = range(MAX_DEGREE + 1)
    return np.array([x ** (n - j) * y**j for n in degrees for j in range(n + 1)]).T


def leverages(design: np.ndarray, inverse: np.ndarray) -> np.ndarray:
    """Return how far each row draws a fit to itself, given the pseudo-inverse."""
    return (design * inverse.T).sum(1)


def fit_polynomials(
    terms: np.ndarray, values: np.ndarray, weights: np.ndarray, degrees: range
) -> np.ndarray:
    """
    Fit each column of ``values`` with the degree that best predicts rows left out.

    There is a row for each star, and ``weights`` are inverse variances. The result
    is by (term, column), so that ``terms @ result`` is the fit.
    """
    coefficients = np.zeros((terms.shape[1], values.shape[1]))
    best_scores = np.full(values.shape[1], np.inf)
    root_weights = np.sqrt(weights)[:, None]
    data = root_weights * values
    for degree in degrees:
        count = term_count(degree)
        if degree > degrees[0] and _STARS_PER_TERM * count > len(terms):
            break
        design = root_weights * terms[:, :count]
        inverse = np.linalg.pinv(design, rcond=_SINGULAR)
        fitted = inverse @ data
        # Leaving a row out divides its residual by one minus its leverage.
        slack = np.maximum(1 - leverages(design, inverse), _LEAST_SLACK)
        left_out = (data - design @ fitted) / slack[:, None]
        # The penalty makes a term win by more than luck.
        penalty = 1 + 2 * count / len(terms)
        scores = (left_out**2).sum(0) * penalty
        better = scores < best_scores
        coefficients[:count, better] = fitted[:, better]
        best_scores[better] = scores[better]
    return coefficients
