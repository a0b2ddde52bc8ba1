"""Each quick way against the slow one that it stands for."""

import tracemalloc

import astropy.units as u
import dask.array as da
import numpy as np
import pytest
from astropy.wcs import WCS, Sip
from distributed import Client
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reproject import reproject_interp
from scipy import ndimage, signal

from astro_psfkernels import (
    MatchedImage,
    MatchWarning,
    get_psf,
    make_cube,
    make_matching_kernel,
    match_psf,
)
from astro_psfkernels.cubes.mapping import Mapping
from astro_psfkernels.io.geometry import PixelGrid
from astro_psfkernels.numerics import splines

from skies import axes, hdu, l1, make_wcs, star

AS = u.arcsec
RANDOM = np.random.default_rng(0).standard_normal((520, 510))


@given(st.sampled_from([20, 505]), st.integers(0, 99))
def test_splines_are_scipys(side, seed):
    values = RANDOM[:side, : side + 3]
    x, y = np.random.default_rng(seed).uniform(3, side - 4, (2, 50))
    points = splines.Points(x, y, side + 3, np.dtype(float))
    ours = points.spline(splines.coefficients(values.copy(), 1))
    assert_allclose(
        ours, ndimage.map_coordinates(values, [y, x], order=5, mode="mirror"), atol=1e-9
    )


@given(st.floats(0, 360), st.floats(0.05, 30), st.floats(0, 3e-5), st.booleans())
def test_the_mesh_is_right_to_a_thousandth_of_a_pixel(degrees, pixel, bend, galactic):
    wcs = make_wcs(pixel, (400, 400), degrees, galactic=galactic)
    terms = np.array([[0, 0, bend], [0, -bend, 0], [bend / 2, 0, 0]])
    wcs.wcs.ctype = [f"{name}-SIP" for name in wcs.wcs.ctype]
    wcs.sip = Sip(terms, terms.T, None, None, wcs.wcs.crpix)
    onto = make_wcs(pixel, (300, 200), shift=(40, 0))
    mapping = Mapping(
        PixelGrid((300, 200), np.eye(2), wcs=onto),
        PixelGrid((400, 400), np.eye(2), wcs=wcs),
    )
    columns, rows = np.arange(0, 200, 7.0), np.arange(0, 300, 11.0)
    truth = wcs.world_to_pixel(onto.pixel_to_world(*np.meshgrid(columns, rows)))
    assert np.abs(mapping(columns, rows) - truth).max() < 1e-3


def test_regridding_agrees_with_reproject():
    wcs, onto = make_wcs(1, (200, 200), 33), make_wcs(0.8, (120, 120))
    image = ndimage.gaussian_filter(RANDOM[:200, :200], 2) * u.MJy / u.sr, wcs
    cube = make_cube([image], "Gauss 8", sources=["Gauss 4"], wcs=onto)
    theirs = reproject_interp(
        (match_psf(image, "Gauss 8", source="Gauss 4").data, wcs), onto, order=5
    )[0]
    assert np.abs(cube.data[0] - theirs).max() < 1e-4 * theirs.max()


def test_a_mapping_that_is_not_smooth_agrees_with_reproject():
    frame = {"CRVAL1": 150.0, "CDELT1": -0.05, "CDELT2": 0.05}
    wcs = WCS(frame | {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"})
    wcs.wcs.crpix = [60.5, 60.5]
    # A strip of an all-sky map, whose first corners are not on the sky at all.
    onto = WCS({"CTYPE1": "RA---AIT", "CTYPE2": "DEC--AIT", "CRVAL1": 150.0})
    onto.wcs.cdelt, onto.wcs.crpix, onto.array_shape = [-0.2, 0.2], [811, 30], (60, 840)
    image = ndimage.gaussian_filter(RANDOM[:120, :120], 2) * u.MJy / u.sr, wcs
    grids = (
        PixelGrid((60, 840), np.eye(2), wcs=onto),
        PixelGrid((120, 120), np.eye(2), wcs=wcs),
    )
    assert Mapping(*grids).mesh is None
    with pytest.warns(MatchWarning, match="pixel scale changes"):
        cube = make_cube([image], "Gauss 0.6 deg", sources=["Gauss 0.2 deg"], wcs=onto)
    smooth = match_psf(image, "Gauss 0.6 deg", source="Gauss 0.2 deg").data
    theirs = reproject_interp((smooth, wcs), onto, order=5)[0]
    assert_array_equal(np.isnan(cube.data[0]), np.isnan(theirs))
    inner = ndimage.binary_erosion(np.isfinite(theirs), iterations=3)
    assert np.abs(cube.data[0] - theirs)[inner].max() < 1e-4 * np.nanmax(theirs)


@pytest.mark.parametrize("shift", [(0, 0), (7, -12)])
def test_a_band_on_the_grid_is_not_interpolated(shift):
    image = RANDOM[:60, :60] * u.MJy / u.sr, make_wcs(1, (60, 60), 10)
    onto = make_wcs(1, (60, 60), 10, shift=shift)
    cube = make_cube(
        [image], "Gauss 3", sources=["Gauss 3"], wcs=onto, uncertainties=[2.0]
    )
    expected = ndimage.shift(image[0].value, shift[::-1], order=0, cval=np.nan)
    assert_array_equal(cube.data[0], expected)
    assert_array_equal(cube.uncertainty[0], 0 * expected + 2)


@pytest.mark.parametrize(
    ("source", "target"), [("MIPS 24", "SPIRE 250"), ("Gauss 6x4 PA 30", "Gauss 9")]
)
def test_coverage_without_holes_is_the_convolution_of_the_frame(source, target):
    image = match_psf(np.ones((90, 120)), target, source=source, pixel_scale=2 * AS)
    weights = np.abs(image.kernel.array)
    truth = signal.fftconvolve(np.ones((90, 120)), weights / weights.sum(), "same")
    assert_allclose(image.coverage, truth, atol=1e-3)


def test_mixed_kernels_count_their_error():
    widths = np.linspace(3, 4.5, 60)
    names = [f"Moffat {width:.4f} beta 3" for width in widths]
    names[30] = "Gauss 3.7"  # which no mixture of its neighbours suits
    stars = np.array([get_psf(name).in_pixels(1 * AS)(*axes(161)) for name in names])
    result = match_psf(stars, "Moffat 7 beta 3", source=names, pixel_scale=1 * AS)
    for number in (7, 29, 30, 44):
        exact = make_matching_kernel(names[number], "Moffat 7 beta 3", 1 * AS)
        alone = match_psf(stars[number], kernel=exact).data
        assert l1(result.data[number], alone) < 5e-4
        assert exact.D - 1e-4 < result.kernels[number].D < exact.D + 6e-4
    result[7:9].write("two.fits")
    assert result.kernels[7].array.sum() == pytest.approx(1)


def test_a_very_wide_kernel_is_applied_at_low_resolution():
    scale = 0.4 * AS
    data = np.ones((900, 1000), "f4")
    data[400:431, 500:531] += 1e5 * star(31, 3.5)
    data[:, 100:130] = np.nan
    options = {"source": "Gauss 1.4", "uncertainty": 2.0, "noise": "independent"}
    hdu(data, make_wcs(0.4, data.shape)).writeto("in.fits")
    whole = match_psf("in.fits", "MIPS 160", **options)
    assert whole.kernel.shape[0] > 3000
    y, x = np.indices(data.shape)
    truth = 1 + 1e5 * get_psf("MIPS 160").in_pixels(scale)(x - 515, y - 415)
    assert np.nanmax(np.abs(whole.data - truth)) < 2e-3 * truth.max()
    gain = whole.kernel.noise_gain
    assert whole.uncertainty.array[450, 600] == pytest.approx(2 * gain, rel=5e-3)
    tiled = match_psf(
        da.from_array(data, 512), "MIPS 160", pixel_scale=scale, **options
    ).compute()
    assert_allclose(tiled.data, whole.data, atol=1e-5 * truth.max())
    assert_allclose(tiled.coverage, whole.coverage, atol=1e-4)
    cube = make_cube(
        ["in.fits"],
        "MIPS 160",
        sources=["Gauss 1.4"],
        input_units=[1],
        pixel_scale=4 * AS,
    )
    assert np.nanmax(cube.data) == pytest.approx(truth.max(), rel=0.02)


def test_the_progress_bar_gives_the_time_left(capsys, monkeypatch):
    monkeypatch.setattr("astro_psfkernels.matching.progress._SELDOM", 0.005)
    sky = da.ones((1200, 1200), chunks=200)
    match_psf(sky, "Gauss 6", source="Gauss 3", pixel_scale=1 * AS).compute(
        progress=True
    )
    lines = capsys.readouterr().err.split("\r")
    assert any(line.strip().endswith("s left") for line in lines)
    assert "100% Completed" in lines[-1]


def test_so_does_the_one_for_a_cluster(capsys, monkeypatch):
    monkeypatch.setattr("astro_psfkernels.matching.progress._SELDOM", 0.005)
    sky = da.ones((1200, 1200), chunks=200)
    lazy = match_psf(sky, "Gauss 6", source="Gauss 3", pixel_scale=1 * AS)
    with Client(processes=False, dashboard_address=None, threads_per_worker=1):
        lazy.write("out.fits", progress=True)
    lines = capsys.readouterr().err.split("\r")
    assert any(line.strip().endswith("s left") for line in lines)
    assert "100% Completed" in lines[-1]
    assert_allclose(MatchedImage.read("out.fits").data, 1, rtol=1e-6)


def test_a_tile_need_not_hold_a_kernel_with_a_sharp_core():
    data = np.random.default_rng(0).normal(5, 0.01, (2200, 1700)).astype("f4")
    data[1085:1116, 835:866] += 1e4 * star(31, 2.5)
    data[1900:2000, 300:500] = np.nan
    hdu(data, make_wcs(0.75, data.shape)).writeto("in.fits")
    options = {"source": "IRAC 3.6", "uncertainty": 0.01, "noise": "independent"}
    whole = match_psf("in.fits", "SPIRE 250", **options)
    # The kernel's own square would take 210 MB of the 150 that arrays may fill.
    assert whole.kernel.shape[0] > 1900
    lazy = match_psf("in.fits", "SPIRE 250", memory="300MB", **options)
    assert any("wings" in note for note in lazy.notes)
    tracemalloc.start()
    lazy.write("out.fits")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 150e6
    tiled = MatchedImage.read("out.fits")
    height = np.nanmax(whole.data) - 5
    assert_allclose(tiled.data, whole.data, atol=1e-5 * height, rtol=0)
    assert np.nansum(tiled.data - 5, dtype=float) == pytest.approx(
        np.nansum(whole.data - 5, dtype=float), rel=2e-3
    )
    assert_allclose(tiled.coverage, whole.coverage, atol=1e-3)
    assert_allclose(tiled.uncertainty.array, whole.uncertainty.array, rtol=1e-3)


def test_the_bands_of_a_large_cube_share_their_tiles():
    sky = ndimage.gaussian_filter(RANDOM, 3).astype("f4") * u.MJy / u.sr
    images = [(sky, make_wcs(1, sky.shape, 9 * n)) for n in range(4)]
    sources = ["Gauss 2", "Gauss 5.5", "Moffat 3 beta 4", "Gauss 6"]
    options = {"sources": sources, "wcs": images[0][1], "shape": sky.shape}
    whole = make_cube(images, "Gauss 6", **options)
    lazy = make_cube(images, "Gauss 6", memory="16MB", **options)
    for sizes in lazy.data.chunks[1:]:
        assert len(set(sizes[:-1])) == 1
    assert_allclose(lazy.data.compute(), whole.data, atol=1e-5 * sky.value.max())
