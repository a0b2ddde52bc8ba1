"""The PSF of a built-in camera."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import astropy.units as u

from .._errors import InputError
from ..models.analytic import GaussianModel
from ..models.base import Frame, PSFModel
from ..models.placed import described
from ..models.profile import model_of_shape
from ..numerics.profiles import Shape, Tabulated
from ..numerics.shapes import Convolution
from .catalogue import cameras
from .detectors import Drizzle
from .optics import optical_psf
from .reconstruction import reconstructed_intensity
from .records import Camera

# Enough for the paper's cameras and one survey's filters.
_KEPT_SHAPES = 64


def camera_psf(
    camera: Camera,
    *,
    drizzle: Drizzle | None = None,
    angles: Sequence[float] = (),
    wavelength: float | None = None,
) -> PSFModel:
    """
    Return a new model of a camera's PSF.

    ``angles`` are the position angles of its y axis in the exposures, which fix it
    on the sky. A spectrograph needs the ``wavelength``, in micrometres.
    """
    if camera.psf is None:
        raise InputError(
            f"{camera.name} has no fixed PSF, because the seeing varies or none is "
            "built in; give 'stars', a PSF file, or a name such as 'Moffat 1.4'"
        )
    if camera.psf == "gaussian":
        psf: PSFModel = _gaussian(camera, wavelength)
    elif camera.psf != "optics" and (drizzle or angles):
        raise InputError(
            f"the PSF of {camera.name} is not computed from its optics, so it cannot "
            "be drizzled or turned by name; leave that part out"
        )
    else:
        name = camera.name
        if drizzle:
            # Rounded first, so that the name gives exactly this PSF again.
            drizzle = Drizzle(round(drizzle.pixfrac, 3), float(f"{drizzle.pixel:.4g}"))
            name += f" drizzled {drizzle.pixel:g} pixfrac {drizzle.pixfrac:g}"
        turns = tuple(round(angle % 360, 1) for angle in angles)
        spec = name + (" PA " + ",".join(f"{t:g}" for t in turns) if turns else "")
        psf = model_of_shape(_shape(camera.name, drizzle, turns), name, "", spec)
    return described(
        psf,
        origin=camera.source,
        accuracy=camera.known_to,
        camera=camera.name,
        frame=Frame.SKY if angles else None,
    )


def _gaussian(camera: Camera, wavelength: float | None) -> GaussianModel:
    if not camera.fwhm_per_micron:
        return GaussianModel(camera.fwhm * u.arcsec, name=camera.name)
    if wavelength is None:
        raise InputError(
            f"the PSF of {camera.name} depends on the wavelength; give one, as in "
            f"'{camera.name} 12um'"
        )
    fwhm = camera.fwhm + camera.fwhm_per_micron * wavelength
    return GaussianModel(fwhm * u.arcsec, name=f"{camera.name} {wavelength:.6g}um")


@lru_cache(_KEPT_SHAPES)
def _shape(
    name: str, drizzle: Drizzle | None = None, turns: tuple[float, ...] = ()
) -> Shape:
    camera = cameras()[name]
    if camera.psf == "optics":
        band = camera.wavelength, camera.width
        return optical_psf(camera.optics, *band, drizzle, turns or (0.0,))
    if camera.frame:
        return Convolution(_shape(camera.frame), _shape(camera.frame)).circular
    return Tabulated.from_values(*reconstructed_intensity(name))
