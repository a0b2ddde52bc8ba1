"""The flux of one count, by the conventions in the instruments' files."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import astropy.units as u
import numpy as np
from astropy.io import fits

from .. import _cards
from .._errors import InputError
from ..instruments.catalogue import conventions
from ..instruments.identify import Keywords
from ..instruments.records import Camera, Counted, Instrument, ZeroPoint
from .calibration import AB_JY, Count

# No real zero point is farther from 0 than this many magnitudes.
_LARGEST = 50
# Nor is it farther than this from its night's, unless the image was rescaled.
_LARGEST_OFFSET = 1.5
# One that is a flux or a count is within this factor of 1, and so cannot overflow.
_LARGEST_FACTOR = 1e99
# An exposure in seconds, or a wavelength in angstroms, this large is a placeholder.
_PLACEHOLDER = 1e10


def find_count(
    keywords: Keywords,
    kind: Counted,
    instruments: Sequence[Instrument],
    camera: Camera | None,
    has_whole_numbers: Callable[[], bool],
) -> Count | None:
    """Return the flux of one of an image's counts, if its header settles that."""
    header = keywords.header
    rules = [rule for instrument in instruments for rule in instrument.zero_points]
    for rule in (*rules, *conventions().zero_points):
        if not _applies(rule, keywords, kind):
            continue
        zero = _stated(rule, header, camera)
        if zero is None:
            continue
        held = rule.no_unit_means if kind == "no unit" else kind
        if kind == "no unit" and held == "rate" and has_whole_numbers():
            raise InputError(
                "it has no unit, and its values are whole numbers, so they are counts "
                "and not the counts per second that its zero point is for"
            )
        return _count(rule, zero, held, header, camera)
    if kind != "nanomaggies":
        _ask_about_zero_point(header)
    return None


def _applies(rule: ZeroPoint, keywords: Keywords, kind: Counted) -> bool:
    required = not rule.only_if or keywords.meets_any(rule.only_if)
    return kind in rule.pixels and required and not keywords.meets_any(rule.unless)


def _stated(
    rule: ZeroPoint, header: fits.Header, camera: Camera | None
) -> float | None:
    if rule.card is None:
        return rule.value or (camera.ab_zero if camera else None)
    zero = _cards.number(header, rule.card)
    if zero is None:
        return None
    # Pipelines write 0 or 9999 for an image that they could not calibrate.
    if rule.form == "magnitude":
        usable = 0 < abs(zero) <= _LARGEST
    else:
        usable = 1 / _LARGEST_FACTOR < zero < _LARGEST_FACTOR
    return zero if usable else None


def _count(
    rule: ZeroPoint,
    zero: float,
    held: Counted,
    header: fits.Header,
    camera: Camera | None,
) -> Count:
    name = rule.card or "zero point"
    note = f"{'counts/s' if held == 'rate' else held}, {name} {zero:.6g}"
    usual = _cards.number(header, rule.close_to) if rule.close_to else None
    if usual and abs(zero - usual) > _LARGEST_OFFSET:
        raise InputError(
            f"its {name}, {zero:g}, is far from its {rule.close_to}, {usual:g}, so it "
            f"was rescaled in a way that the header does not state{_if_ab(zero)}"
        )
    if rule.form == "Jy":
        jansky = zero
    elif rule.form == "flam":
        jansky = _from_flam(zero, header)
    else:
        zero_flux = AB_JY if rule.system == "AB" else _vega_flux(camera)
        note += ", AB" if rule.system == "AB" else f", Vega {zero_flux:.6g} Jy"
        if rule.form == "counts":
            jansky = zero_flux / zero
        else:
            jansky = zero_flux * 10 ** (-0.4 * (zero - _extinction(rule, header)))
    if rule.per_second and held == "counts":
        seconds = _cards.number(header, *rule.exposure_cards)
        if seconds is None or not 0 < seconds < _PLACEHOLDER:
            raise InputError(
                f"it is in counts and its {name} is for counts per second, but it has "
                f"no usable {rule.exposure_cards[0]}"
            )
        jansky, note = jansky / seconds, f"{note}, over {seconds:g} s"
    return Count(jansky, f"{note} ({rule.source})")


def _from_flam(flam: float, header: fits.Header) -> float:
    pivot = _cards.number(header, "PHOTPLAM")
    if pivot is None or not 0 < pivot < _PLACEHOLDER:
        raise InputError("it has PHOTFLAM, but no usable PHOTPLAM")
    density = flam * u.erg / u.s / u.cm**2 / u.AA
    return float(density.to_value(u.Jy, u.spectral_density(pivot * u.AA)))


def _vega_flux(camera: Camera | None) -> float:
    if camera and camera.vega_jy:
        return camera.vega_jy
    if camera and camera.ab_minus_vega is not None:
        return AB_JY * 10 ** (-0.4 * camera.ab_minus_vega)
    raise InputError("it is on the Vega system, but its band's zero flux is not known")


def _extinction(rule: ZeroPoint, header: fits.Header) -> float:
    """Return the magnitudes lost beyond those at the zenith."""
    if rule.extinction_card is None:
        return 0.0
    coefficient = _cards.number(header, rule.extinction_card) or 0
    airmasses = [x for key in rule.airmass_cards if (x := _cards.number(header, key))]
    if coefficient and not airmasses:
        raise InputError(f"its {rule.card} is for the zenith, but it has no airmass")
    loss = coefficient * (float(np.mean(airmasses or [1])) - 1)
    if not abs(loss) < _LARGEST:
        raise InputError(f"its {rule.extinction_card} or its airmass is not plausible")
    return loss


def _ask_about_zero_point(header: fits.Header) -> None:
    for key in conventions().unexplained_zero_points:
        if (zero := _cards.number(header, key)) and abs(zero) <= _LARGEST:
            raise InputError(
                f"its {key} is {zero:g}, but nothing says whether that is AB or Vega, "
                f"or per second{_if_ab(zero)}"
            )


def _if_ab(zero: float) -> str:
    jansky = AB_JY * math.pow(10, -0.4 * zero)
    unit = f"{jansky:.5g} Jy/pixel"
    return f" (if it is AB, for the pixels as they are, the unit is '{unit}')"
