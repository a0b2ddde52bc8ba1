"""One PSF convolved with another, or with a pixel."""

from ..numerics.shapes import Convolution, Square
from .analytic import beam_with_covariance
from .base import Frame, PSFModel
from .placed import Placed, described
from .profile import model_of_shape


def with_pixel(psf: PSFModel, side: float) -> PSFModel:
    """Return a PSF convolved with a square of ``side`` arcseconds."""
    own = Placed(psf)
    shape = Convolution(own.shape, Square(side, own.shape.band))
    label = f"{own.label} * {side:g} arcsec pixel"
    result = model_of_shape(shape, label, "convolution")
    return described(result, files=own.files, accuracy=own.accuracy, frame=own.frame)


def with_psf(first: PSFModel, second: PSFModel) -> PSFModel:
    """Return the convolution of two PSFs, which is a Gaussian if both are."""
    a, b = Placed(first), Placed(second)
    files = a.files + b.files
    if a.beam and b.beam:
        assert a.shape.covariance is not None
        covariance = a.shape.covariance + b.shape.covariance
        return described(beam_with_covariance(covariance), files=files)
    shape = Convolution(a.shape, b.shape)
    result = model_of_shape(shape, f"{a.label} * {b.label}", "convolution")
    frames = {psf.frame for psf in (a, b) if not psf.shape.is_circular}
    frame = Frame.SKY if frames == {Frame.SKY} else Frame.DETECTOR
    return described(result, files=files, frame=frame)
