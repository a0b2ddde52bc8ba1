"""Turning an image's values into a surface brightness, and that into another."""

from __future__ import annotations

import math
from dataclasses import dataclass

import astropy.units as u

from .._errors import InputError
from .._options import image_option
from ..instruments.records import Counted
from .units import COUNTS, power_of

AB_JY = 3631.0  # the flux density of AB magnitude zero
_PER_ARCSEC2 = u.arcsec**-2
# Surface brightnesses at one frequency, which convert to one another there. A
# band-integrated W/m2/sr is not among them: it must not pass for nu I_nu.
_SPECTRAL = (u.K, u.Jy / u.sr, u.W / u.m**3 / u.sr)
# What they are multiplied by in a moment map.
_VELOCITY = u.km / u.s
_LINE_WIDTHS = (_VELOCITY, u.Hz)
# Quantities that add up over a source, and so on an image are per pixel.
_EXTENSIVE = (u.Jy, u.Jy * u.km / u.s, u.W / u.m**2, u.W / u.m**3, u.W, u.J, u.kg)
_COUNTED = {*COUNTS, u.ph, u.mgy}


@dataclass(frozen=True)
class Count:
    """The flux density of one count, and how it was found."""

    jansky: float
    note: str


@dataclass(frozen=True)
class Calibration:
    """What it takes to turn an image's values into surface brightness."""

    pixel_area: float  # square arcseconds, as is the beam's
    beam_area: float
    wavelength: float | None = None  # micrometres
    count: Count | None = None

    def brightness(self, unit: u.UnitBase) -> tuple[u.Quantity, str]:
        """Return the surface brightness of a value of 1, and how it was found."""
        value = self.per_area(unit)
        kind, scale = counted(unit)
        if kind and self.count:
            count = self.count
        elif kind == "nanomaggies":
            count = Count(1e-9 * AB_JY, f"{unit} (AB)")
        elif kind == "no unit":
            raise InputError("its header gives no unit")
        elif power_of(unit, u.beam) == -1:
            return value, f"{unit}, beam area {self.beam_area:.6g} arcsec2"
        else:
            return value, str(unit)
        return value.value * scale * count.jansky * u.Jy * _PER_ARCSEC2, count.note

    def per_area(self, unit: u.UnitBase) -> u.Quantity:
        """Return a value of 1 per square arcsecond, if it is per beam or per pixel."""
        if isinstance(unit, u.UnrecognizedUnit):
            raise InputError(f"its unit {unit.name!r} is unknown or ambiguous")
        if power_of(unit, u.beam) == -1:
            return 1 / self.beam_area * unit * u.beam * _PER_ARCSEC2
        if power_of(unit, u.pix) == -1:
            return 1 / self.pixel_area * unit * u.pix * _PER_ARCSEC2
        if _is_extensive(unit):
            return 1 / self.pixel_area * unit * _PER_ARCSEC2
        return 1.0 * unit

    def convert(self, value: u.Quantity, wanted: u.Quantity) -> float:
        """Return one surface brightness in units of another."""
        if value.unit.is_equivalent(wanted.unit):
            return float((value / wanted).to_value(u.one))
        own_width, wanted_width = _line_width(value.unit), _line_width(wanted.unit)
        both_lines = own_width in _LINE_WIDTHS and wanted_width in _LINE_WIDTHS
        if not (both_lines or own_width == wanted_width == u.one):
            raise InputError(
                f"its unit, as {value.unit}, does not convert to {wanted.unit}"
            )
        if not self.wavelength:
            raise InputError(
                f"converting {value.unit} to {wanted.unit} needs a frequency, and its "
                f"header has none; give {image_option('wavelength')}"
            )
        wavelength = self.wavelength * u.um
        rules = u.brightness_temperature(wavelength) + u.spectral_density(wavelength)

        def in_jansky_hertz(brightness: u.Quantity, width: u.UnitBase) -> float:
            density = (brightness / width).to_value(u.Jy / u.sr, rules)
            if width != _VELOCITY:
                return density
            # A velocity's worth of frequency is that velocity over the wavelength.
            return density * (width / wavelength).to_value(u.Hz)

        return float(
            in_jansky_hertz(value, own_width) / in_jansky_hertz(wanted, wanted_width)
        )


def _line_width(unit: u.UnitBase) -> u.UnitBase | None:
    """Return what a unit has beyond a surface brightness at one frequency."""
    for width in (u.one, *_LINE_WIDTHS):
        # Only the spelling tells a line's Jy Hz from a whole band's W/m2.
        spelt = width != u.Hz or any(base.is_equivalent(u.Hz) for base in unit.bases)
        if spelt and (unit / width).is_equivalent(_SPECTRAL):
            return width
    return None


def _is_extensive(unit: u.UnitBase) -> bool:
    plain = unit.decompose()
    if power_of(plain, u.rad) == -2:
        return False
    counts = _COUNTED & set(plain.bases) or unit.is_equivalent((u.one, u.s**-1))
    return bool(counts) or unit.is_equivalent(_EXTENSIVE)


def counted(unit: u.UnitBase) -> tuple[Counted | None, float]:
    """Return the kind of counts that a unit is in, if any, and how many of them."""
    if isinstance(unit, u.UnrecognizedUnit):
        return None, math.nan
    total = Calibration(pixel_area=1, beam_area=1).per_area(unit).unit * u.arcsec**2
    kinds: dict[Counted, tuple[u.UnitBase, ...]] = {
        "no unit": (u.one,),
        "counts": COUNTS,
        "rate": (u.s**-1, *(each / u.s for each in COUNTS)),
        "nanomaggies": (u.nmgy,),
    }
    for kind, references in kinds.items():
        for reference in references:
            if total.is_equivalent(reference):
                return kind, float(total.to(reference))
    return None, math.nan
