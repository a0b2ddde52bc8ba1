"""A cube's form in a file."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

from astropy.io import fits

from .._errors import InputError
from ..io.geometry import celestial
from ..io.units import parse_unit
from ..io.wcs_cards import cards_of, wcs_from_header
from ..io.writing import extension_header, record_beam, unit_cards
from ..kernels.psf_records import TARGET, load_psf, name_psf, psf_extensions
from ..matching import scheduling
from ..models.placed import Placed
from ..storage.names import PathLike, encode, new_header, require_kind
from ..storage.opening import native, open_fits
from ..storage.saving import write_fits
from . import band_table

if TYPE_CHECKING:
    from .cube import ImageCube


def write(cube: ImageCube, path: PathLike, overwrite: bool, progress: bool) -> None:
    """Write a cube."""
    grid, psf, unit = cards_of(cube.wcs), Placed(cube.psf), unit_cards(cube.unit)
    frame, extensions = grid.cards, list(grid.extensions)
    if not cube.wcs.has_distortion:
        frame.update(WCSAXES=3, CTYPE3="BAND", CRPIX3=1.0, CRVAL3=1.0, CDELT3=1.0)
    header = frame.copy()
    header.update(unit)
    header.update(new_header("cube"))
    header.update(cube._cards)
    name_psf(header, TARGET, psf, psf.label)
    record_beam(header, psf)
    if cube.background:
        header["PSFBKG"] = cube.background, "the kind of sky subtracted"
    for number, name in enumerate(cube.bands["name"][:999], 1):
        header[f"BAND{number}"] = encode(name)

    images = [(cube.data, header)]
    extensions.append(band_table.to_hdu(cube.bands))
    if cube.uncertainty is not None:
        images.append((cube.uncertainty, extension_header("UNCERT", frame, unit)))
        extensions.append(fits.ImageHDU(cube._correlation, name="NOISECOR"))
    images.append((cube.coverage, extension_header("COVERAGE", frame, {})))
    extensions += psf_extensions(TARGET, psf, planar=True)
    fill = partial(scheduling.store, progress=progress)
    write_fits(
        path, images, extensions, overwrite=overwrite, inputs=cube._files, fill=fill
    )


def read_into(cube: ImageCube, path: PathLike) -> None:
    """Give an empty cube what `write` wrote."""
    with open_fits(path) as opened:
        hdus, header = opened.hdus, opened.hdus[0].header
        require_kind(header, "cube", "make_cube")
        psf, wcs = load_psf(header, TARGET, hdus), wcs_from_header(header, hdus)
        whole = "COVERAGE" in hdus and ("UNCERT" in hdus) == ("NOISECOR" in hdus)
        if psf is None or wcs is None or "BANDS" not in hdus or not whole:
            raise InputError("it is truncated or has lost extensions; make it again")
        cube.data, cube.uncertainty, cube.coverage, cube._correlation = (
            native(hdus, name) for name in ("PRIMARY", "UNCERT", "COVERAGE", "NOISECOR")
        )
        cube._bands = band_table.from_hdu(hdus["BANDS"])
    cube.psf, cube.wcs = psf, celestial(wcs)
    cube.unit = parse_unit(header["BUNIT"]) if "BUNIT" in header else None
    cube.background = header.get("PSFBKG")
    cube._cards = {"OBJECT": header["OBJECT"]} if "OBJECT" in header else {}
