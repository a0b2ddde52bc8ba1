"""A simulated galaxy of one colour, seen by five cameras and made a cube."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.io import fits

from ..storage.saving import write_fits
from .cube import ImageCube
from .demo_sky import SEED, observe, spiral_galaxy
from .make import make_cube

_FIELD = 480  # arcseconds
# The noise in a pixel, as a share of the galaxy's flux, per arcsecond of its side.
_NOISE = 0.5e-6
# Colours are judged where the last band is over this share of its peak.
_BRIGHT = 0.05


class _Camera(NamedTuple):
    psf: str
    pixel: float  # arcseconds
    degrees: float  # the turn of its grid
    flux: float  # the galaxy's, in janskys
    cards: dict[str, object]


_CAMERAS = (
    _Camera("GALEX NUV", 1.5, 0, 0.02, {"TELESCOP": "GALEX", "FILTER": "NUV"}),
    _Camera("WISE W1", 2.0, 10, 0.3, {"SURVEY": "unWISE", "BAND": 1}),
    _Camera("MIPS 24", 2.45, 35, 0.9, {"INSTRUME": "MIPS", "CHNLNUM": 1}),
    _Camera("PACS 160", 3.2, -20, 25.0, {"INSTRUME": "PACS", "WAVELNTH": 160}),
    _Camera("SPIRE 350", 8.0, 60, 5.0, {"INSTRUME": "SPIRE", "DETECTOR": "PMW"}),
)


@dataclass(frozen=True)
class Demo:
    """The inputs, the cube, and each band's colour error against the last band."""

    images: list[fits.HDUList]
    cube: ImageCube
    before: np.ndarray
    after: np.ndarray

    def write_images(self, folder: str, overwrite: bool) -> None:
        """Write the inputs, as files to practise on."""
        Path(folder).mkdir(parents=True, exist_ok=True)
        for name, hdus in zip(self.cube.bands["name"], self.images, strict=True):
            path = Path(folder, f"{name.lower().replace(' ', '_')}.fits")
            images = [(hdu.data, hdu.header) for hdu in hdus]
            write_fits(path, images, [], overwrite=overwrite)


def _observe(
    clumps: np.ndarray, camera: _Camera, random: np.random.Generator
) -> fits.HDUList:
    shares, header = observe(clumps, camera.psf, camera.pixel, camera.degrees, _FIELD)
    noise = np.full(shares.shape, _NOISE * camera.flux * camera.pixel)
    header.update(camera.cards, BUNIT="Jy/pixel")
    observed = fits.PrimaryHDU(camera.flux * shares + random.normal(0, noise), header)
    return fits.HDUList([observed, fits.ImageHDU(noise, name="ERR")])


def run_demo() -> Demo:
    """Simulate the images, and make the cube from their headers alone."""
    random = np.random.default_rng(SEED)
    clumps = spiral_galaxy(random)
    images = [_observe(clumps, camera, random) for camera in _CAMERAS]
    cube = make_cube(images)
    # Claiming that every band has the target PSF already regrids without matching.
    naive = make_cube(images, cube.psf, sources=[cube.psf] * len(images), wcs=cube.wcs)
    totals = np.array([camera.flux for camera in _CAMERAS])[:, None, None]
    bright = cube.data[-1] > _BRIGHT * np.nanmax(cube.data[-1])
    before, after = (
        np.where(bright, data / totals / (data[-1] / totals[-1]) - 1, np.nan)
        for data in (naive.data, cube.data)
    )
    return Demo(images, cube, before, after)
