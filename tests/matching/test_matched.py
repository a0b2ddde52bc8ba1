import os
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from numpy.testing import assert_allclose, assert_array_equal

from astro_psfkernels import ImageModel, InputError, MatchedImage, get_psf, match_psf

from skies import axes, beam, gaussian, hdu, make_wcs, star

AS = u.arcsec
WCS = make_wcs(3, (161, 161), 25)


@pytest.fixture
def pacs():
    data = get_psf("PACS 160").in_pixels(3 * AS)(*axes(161))
    data[3, 3] = np.nan
    cards = {"INSTRUME": "PACS", "WAVELNTH": 160, "BUNIT": "Jy/pixel", "OBJECT": "M 1"}
    stale = {"DATAMAX": 1.0, "FWHM": 11.0, "CROTA2": 0.0, "QTTY____": "Jy/beam"}
    hdu(data, WCS, **cards, **stale).writeto("in.fits", checksum=True)
    return "in.fits"


def test_round_trip(pacs):
    image = match_psf(pacs, "Gauss 30", uncertainty=0.1)
    image.write("out.fits")
    again = MatchedImage.read("out.fits")
    again.write("copy.fits")
    for twin in (again, MatchedImage.read("copy.fits")):
        assert_array_equal(twin.data, image.data)
        assert_array_equal(twin.coverage, image.coverage)
        assert_array_equal(twin.uncertainty.array, image.uncertainty.array)
        assert_allclose(twin.kernel.array, image.kernel.array, atol=1e-12)
        assert (twin.unit, twin.notes) == (image.unit, image.notes)
        assert pytest.approx(image.kernel.D) == twin.kernel.D
        assert (
            twin.wcs.pixel_to_world(0, 0).separation(WCS.pixel_to_world(0, 0))
            < 1 * u.uas
        )
    plain = CCDData.read("out.fits")
    assert_array_equal(plain.uncertainty.array, image.uncertainty.array)


def test_the_header_is_true(pacs):
    match_psf(pacs, "Gauss 30").write("out.fits")
    header = fits.getheader("out.fits")
    assert not {"DATAMAX", "FWHM", "CROTA2", "QTTY____", "CHECKSUM"} & set(header)
    assert [header[key] for key in ("OBJECT", "PSFSRC", "PSFTGT", "PSFKFMT")] == [
        "M 1", "PACS 160", "Gauss 30", 1,
    ]  # fmt: skip
    assert {"PSFD", "PSFWNEG", "PSFKVERS"} <= set(header)
    assert header["BMAJ"] == pytest.approx(30 / 3600)
    assert "BMAJ" not in match_psf("out.fits", "SPIRE 500").meta


@pytest.mark.parametrize(
    "first",
    ["SPIRE 250", "Gauss 20", "Gauss 24x18 PA 30", ImageModel(star(99, 10), 2 * AS)],
    ids=range(4),
)
def test_a_second_match_starts_from_the_new_psf(pacs, first):
    middle = match_psf(pacs, first)
    middle.write("middle.fits")
    direct = match_psf(pacs, "Gauss 45").data
    for image in (middle, "middle.fits", MatchedImage.read("middle.fits")):
        assert_allclose(
            match_psf(image, "Gauss 45").data, direct, atol=2e-3 * np.nanmax(direct)
        )


def test_a_lost_psf_is_not_replaced_by_the_cameras(pacs):
    match_psf(pacs, ImageModel(star(99, 10), 2 * AS)).write("middle.fits")
    with pytest.raises(InputError, match="give the whole file"):
        match_psf(CCDData.read("middle.fits"), "Gauss 45")


def test_a_turned_target_is_recorded_turned():
    target = ImageModel(gaussian(*axes(81), 12, 7), 1 * AS)
    image = hdu(star(81, 4), make_wcs(1, (81, 81)), **beam(4))
    match_psf(image, target, circularize=False, target_angle=40 * u.deg).write("a.fits")
    result = match_psf("a.fits", "Gauss 16", circularize=False)
    assert np.abs(result.data - star(81, 16)).sum() < 0.005


def test_nothing_is_overwritten_by_accident(pacs):
    image, before = match_psf(pacs, "Gauss 30"), Path(pacs).read_bytes()
    os.symlink(pacs, "link.fits")
    for path in (pacs, "link.fits", f"./{pacs}"):
        with pytest.raises(InputError, match="one of the inputs"):
            image.write(path, overwrite=True)
    Path("old.fits").write_text("precious")
    with pytest.raises(FileExistsError, match="overwrite"):
        image.write("old.fits")
    assert Path(pacs).read_bytes() == before
    assert Path("old.fits").read_text() == "precious"


@pytest.mark.parametrize("failure", [KeyboardInterrupt, OSError])
def test_a_failed_write_leaves_things_as_they_were(pacs, monkeypatch, failure):
    def fail(self, path, **options):
        Path(path).write_text("half")
        raise failure

    image = match_psf(pacs, "Gauss 30")
    Path("old.fits").write_text("precious")
    monkeypatch.setattr(fits.HDUList, "writeto", fail)
    with pytest.raises(
        failure, match=None if failure is KeyboardInterrupt else "old.fits"
    ):
        image.write("old.fits", overwrite=True)
    assert sorted(os.listdir()) == ["in.fits", "old.fits"]
    assert Path("old.fits").read_text() == "precious"


@pytest.mark.parametrize("form", ["CD", "PC", "CROTA"])
@pytest.mark.parametrize(
    "part", [np.s_[::2, ::2], np.s_[3:30:3, 5:], np.s_[::-1, 9:2:-2]]
)
def test_a_strided_slice_keeps_each_pixel_where_it_was(form, part):
    header = fits.Header({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRPIX1": 7.0})
    turned = {"1_1": 0.8, "1_2": -0.6, "2_1": 0.6, "2_2": 0.8}
    scales = {"CDELT1": -3e-4, "CDELT2": 3e-4}
    cards = {
        "CD": {f"CD{key}": 3e-4 * value for key, value in turned.items()},
        "PC": scales | {f"PC{key}": value for key, value in turned.items()},
        "CROTA": scales | {"CROTA2": 30.0},
    }
    header.update(cards[form], CRVAL1=150.0, CRVAL2=20.0)
    image = fits.PrimaryHDU(np.ones((40, 36)), header)
    whole = match_psf(image, "Gauss 8", source="Gauss 4")
    y, x = np.indices(whole.shape)
    truth = whole.wcs.pixel_to_world(x[part], y[part])
    whole[part].write("part.fits")
    for sliced in (whole[part], MatchedImage.read("part.fits")):
        places = sliced.wcs.pixel_to_world(*np.indices(sliced.shape)[::-1])
        assert places.separation(truth).arcsec.max() < 1e-6
