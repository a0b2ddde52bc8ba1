"""Letting a cube's stars judge it: aligning bands, refining kernels and comparing."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._errors import about, warn
from .._options import image_option, option
from ..io.geometry import PixelGrid
from ..matching.settings import Settings
from ..stars.search import MIN_STARS
from ..stars.shared import Shared, shared_stars
from ..stars.stamps import Stack
from ..stars.verify import verify_image
from .plan import BandPlan, CubePlan, replanned
from .refining import Outcome, Pair, Refiner
from .star_samples import (
    PlannedPlane,
    Sampler,
    band_points,
    given_stars,
    on_sky,
    reference_band,
)

# An offset is removed if its error is under this share of the FWHM;
_GOOD_ERROR = 0.01
# or under this share,
_MAX_ERROR = 0.05
# if the offset is this many times its error.
_SIGMAS = 3
# The table's columns, in order, with their values where nothing is known or done.
_COLUMNS = {
    "offset_east": math.nan,
    "offset_north": math.nan,
    "aligned": False,
    "shared_stars": 0,
    "star_residual": math.nan,
    "refined": False,
}


def corrected(plan: CubePlan, settings: Settings) -> CubePlan:
    """Return a plan with its bands aligned and its kernels refined, if asked for."""
    # This finds any fault in the stars that were given before the cube is run.
    given = given_stars(plan, settings)
    if settings.align is False and not settings.refine:
        return plan
    chosen = reference_band(plan, settings)
    planes = [PlannedPlane(band, settings.memory) for band in plan.bands]
    sampler, points = band_points(plan, planes, given)

    name = plan.bands[chosen].input.name
    bands = list(plan.bands)
    pairs: dict[int, Pair] = {}
    for number, band in enumerate(plan.bands):
        if number == chosen:
            continue
        shared = shared_stars(points[number], points[chosen])
        with about(band.input.image.name):
            bands[number] = _aligned(band, shared, name, settings)
        if settings.refine and shared.error <= _MAX_ERROR:
            pairs[number] = shared.stamps(aligned="aligned" in bands[number].findings)

    if settings.refine:
        stamps = points[chosen].stamps(points[chosen].places)
        whole = stamps[np.isfinite(stamps).all((1, 2))]
        refiner = Refiner(bands, sampler, settings)
        outcomes = refiner.outcomes(chosen, whole, pairs)
        unknown = Outcome("its offset is not known")
        bands = [
            _refined(band, outcomes.get(number, unknown), settings)
            for number, band in enumerate(bands)
        ]
    return replace(plan, bands=bands)


def _found(band: BandPlan, note: str, **findings: float) -> BandPlan:
    """Note something on a band's image, and return its plan with these columns."""
    band.input.image.notes.append(note)
    return replace(band, findings={**band.findings, **findings})


def _with_offset(band: BandPlan, shared: Shared, reference: str) -> BandPlan:
    east, north = on_sky(band.job.grid, shared.offset)
    note = (
        f"offset from {reference} by {east:+.3g} arcsec east and {north:+.3g} north "
        f"(+/- {shared.error * shared.band.fwhm:.2g}, from {len(shared)} stars)"
    )
    return _found(band, note, offset_east=east, offset_north=north)


def _too_few(count: int, reference: str) -> str:
    return (
        f"it shares too few isolated point sources with {reference} ({count}; "
        f"{MIN_STARS} are needed)"
    )


def _aligned(
    band: BandPlan, shared: Shared, reference: str, settings: Settings
) -> BandPlan:
    """Return a band's plan without its offset, or with a note on why that stays."""
    if len(shared) < MIN_STARS:
        cause = _too_few(len(shared), reference)
    else:
        band = _with_offset(band, shared, reference)
        size = np.linalg.norm(band.job.grid.matrix @ shared.offset) / shared.band.fwhm
        if _GOOD_ERROR < shared.error <= _MAX_ERROR and size < _SIGMAS * shared.error:
            return _found(band, "not aligned: the offset is within its errors")
        if shared.error <= _MAX_ERROR:
            pixels = _moved(band.job.image, band.job.grid, shared.offset)
            band = replanned(band, settings, band.kernel, pixels)
            return _found(band, f"aligned with {reference}", aligned=True)
        cause = f"its {len(shared)} stars disagree on its offset from {reference}"
    warn(
        f"{band.input.image.name}: it is not aligned, because {cause}; use a larger "
        f"field, name the stars with {image_option('stars')}, or choose another "
        f"reference with {option('align', 'BAND')}"
    )
    return _found(band, f"not aligned: {cause}")


def _moved(image: PixelGrid, grid: PixelGrid, offset: np.ndarray) -> PixelGrid:
    """Return an image's pixels with the WCS that takes away an offset on the grid."""
    wcs = image.own_wcs()
    # Unlike a change of CRVAL, this is a plain shift in every projection.
    wcs.wcs.crpix += grid.steps_in(image) @ offset
    wcs.wcs.set()
    return replace(image, wcs=wcs)


def _refined(band: BandPlan, outcome: Outcome, settings: Settings) -> BandPlan:
    if outcome.kernel is None:
        return _found(band, f"not refined: {outcome.evidence}")
    with about(band.input.image.name):
        band = replanned(band, settings, outcome.kernel, band.job.image)
    return _found(band, f"refined: {outcome.evidence}", refined=True)


def compared(plan: CubePlan, planes: np.ndarray, settings: Settings) -> CubePlan:
    """Return a plan with what the stars of its finished planes show, if asked for."""
    if not (settings.verify or settings.refine) and settings.align is False:
        return plan
    given = given_stars(plan, settings)
    chosen = reference_band(plan, settings)
    sampler, points = band_points(plan, planes, given)
    name = plan.bands[chosen].input.name
    bands = []
    for number, band in enumerate(plan.bands):
        if number == chosen:
            band = _found(
                band,
                "the reference for offsets and star residuals",
                offset_east=0.0,
                offset_north=0.0,
                shared_stars=len(points[chosen].stars),
                star_residual=0.0,
            )
        else:
            shared = shared_stars(points[number], points[chosen])
            band = _with_residual(band, shared, name, sampler)
        if settings.verify:
            image, matrix = band.input.image, plan.grid.matrix
            with about(image.name):
                image.notes.append(
                    verify_image(
                        planes[number], matrix, plan.psf, image.name, given[number]
                    )
                )
        bands.append(replace(band, findings={**_COLUMNS, **band.findings}))
    return replace(plan, bands=bands)


def _with_residual(
    band: BandPlan, shared: Shared, reference: str, sampler: Sampler
) -> BandPlan:
    count = len(shared)
    if count >= MIN_STARS:
        if "offset_east" not in band.findings:
            band = _with_offset(band, shared, reference)
        own, others = shared.stamps()
        count = len(own)
    if count < MIN_STARS:
        note = f"not compared: {_too_few(count, reference)}"
        return _found(band, note, shared_stars=count)
    stack = Stack.of(own, others, sampler.perfect)
    note = (
        f"{count} stars differ from those of {reference} by {stack.L1:.3f} in L1, "
        f"beyond noise of {stack.noise:.3f}"
    )
    return _found(band, note, shared_stars=count, star_residual=stack.L1)
