import csv
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits

from astro_psfkernels import ImageCube, MatchedImage, MatchingKernel, make_cube
from astro_psfkernels.cli import main

from skies import MJY_SR, gaussian, hdu, make_wcs, offsets, star, write_band


@pytest.fixture
def run(capsys):
    def run(*words, status=0):
        assert main(list(words)) == status
        out, err = capsys.readouterr()
        return err if status else out

    return run


def test_help_loads_no_science_library():
    command = [sys.executable, "-X", "importtime", "-m", "astro_psfkernels", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "library" in done.stdout
    assert "argparse" in done.stderr
    assert not re.search(r"numpy|scipy|astropy|dask|matplotlib", done.stderr)


def test_demo(run):
    out = run("demo")
    assert sorted(os.listdir()) == ["psfkernels_demo.fits", "psfkernels_demo.png"]
    errors = np.array(re.findall(r"([\d.]+)% +([\d.]+)%", out), float)[:-1]
    assert errors.shape == (4, 2)
    assert errors[:, 0].min() > 15
    assert errors[:, 1].max() < 1
    assert "--overwrite" in run("demo", status=1)


def test_kernel_then_match_then_info(run):
    out = run(
        "kernel", "Gauss 6", "Gauss 12", "--pixel-scale", "500mas", "-o", "k.fits"
    )
    assert "very safe" in out.splitlines()[-1]
    assert MatchingKernel.read("k.fits").pixel_scale.value == pytest.approx(0.5)
    write_band("a.fits", 6, 2)
    run("match", "a.fits", "--kernel", "k.fits", "-o", "b.fits", "--plot", "b.png")
    run("match", "a.fits", "--target", "Gauss 12", "--psf", "Gauss 6", "-o", "c.fits")
    for name in ("b.fits", "c.fits"):
        image = MatchedImage.read(name)
        truth = MJY_SR * gaussian(*offsets(image.wcs), 12)
        assert np.abs(image.data - truth).max() < 1e-4 * truth.max()
    assert Path("b.png").read_bytes().startswith(b"\x89PNG")

    fits.writeto("psf.fits", star(31, 5), fits.Header({"PIXSCALE": 0.5}))
    for thing, expected in (
        ("k.fits", r"kind +kernel[\s\S]*target +Gauss 12"),
        ("b.fits", r"kind +image[\s\S]*PSF +Gauss 12"),
        ("psf.fits", r"kind +PSF[\s\S]*FWHM +2.5 "),
        ("spire250", r"reconstruction[\s\S]*FWHM +18.1"),
    ):
        assert re.search(expected, run("info", thing))
    assert "WISE W4 atlas" in run("info")


def test_cube_with_options_for_each_image(run):
    os.mkdir("in")
    odd = write_band("in/é=$a 'b'\n.fits", 6, 2, BMAJ=0.0, BUNIT="blobs")
    other = write_band("in/b.fits", 12, 3)
    hdu(np.full((64, 64), 4.0), None).writeto("var.fits")
    out = run(
        *(
            "cube",
            odd,
            other,
            "-o",
            "c.fits",
            "--plot",
            "c.pdf",
            "--unit",
            "mJy/arcsec2",
        ),
        *("--psf", f"{odd}=Moffat 6 beta=100", "--input-unit", f"{odd}=MJy/sr"),
        *("--uncertainty", f"{odd}=var.fits", "--uncertainty-type", f"{odd}=var"),
        *(
            "--name",
            "b.fits=Hα",
            "--center",
            "10:00:00 +30:00:00",
            "--size",
            "1,1.4arcmin",
        ),
    )
    assert re.search(r"band +source +D .*W- .*safety\n.*\nHα .*very safe\n$", out)
    cube = ImageCube.read("c.fits")
    assert list(cube.bands["name"]) == ["é=$a 'b'\n", "Hα"]
    assert cube.data.shape == (2, 21, 15)
    assert cube.data[:, 10, 7] == pytest.approx(
        [1e3 * gaussian(0, 0, 12)] * 2, rel=0.005
    )
    assert "Hα" in run("info", "c.fits")


def test_a_large_file_streams_with_a_progress_bar(capsys):
    write_band("a.fits", 6, 2, 1000)
    assert (
        main(["match", "a.fits", "--target=Gauss 12", "--memory=30MB", "-o", "b.fits"])
        == 0
    )
    assert "100% Completed" in capsys.readouterr().err
    assert fits.getdata("b.fits").sum() * 4 / MJY_SR == pytest.approx(1, abs=1e-4)


def test_library(run):
    command = "library", "-o", "lib", "--pixel-scale", "2"
    run(
        *command,
        "--source",
        "W1 atlas",
        "moffat",
        "bigauss",
        "--target",
        "Gauss 15",
        "NUV",
    )
    with open("lib/index.csv") as stream:
        rows = {row["file"]: row for row in csv.DictReader(stream)}
    assert {*rows, "index.csv"} == set(os.listdir("lib"))
    assert len(rows) == 22
    for name in (
        "WISE_ATLAS_3.4_to_Gauss_15.0",
        "Moffet_00.5_to_GALEX_NUV",
        "BiGauss_02.0_to_Gauss_15.0",
    ):
        kernel = MatchingKernel.read(f"lib/Kernel_LowRes_{name}.fits")
        row = rows[f"Kernel_LowRes_{name}.fits"]
        assert float(row["W_minus"]) == pytest.approx(kernel.W_minus, abs=1e-3)
    assert "already exists" in run(
        *command, "--source", "W1", "--target", "W4", status=1
    )
    assert len(os.listdir("lib")) == 23


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("kernel PACS_16 SPIRE_250 --pixel-scale 1", "did you mean 'PACS 160'"),
        ("kernel W1 W4 --pixel-scale fine", "must be an angle"),
        ("kernel W1 W4 --pixel-scale 1,5", "decimal point"),
        ("kernel W1 W4 --pixel-scale 1 -o no/k.fits", "folder does not exist"),
        ("kernel W1 W4 --pixel-scale 1 --plot k.bmp", ".png"),
        ("match a.fits -o b.fits", "give a target"),
        ("match gone.fits --target W4 -o b.fits", "no such file"),
        ("match a.fits --target W4 -o a.fits --overwrite", "one of the inputs"),
        ("match a.fits --target Gauss_5 -o b.fits", "--allow-unsafe"),
        ("match a.fits --target W4 -o b.fits --memory lots", "2GB"),
        ("cube a.fits a.fits -o b.fits --psf c.fits=W1", "exactly one"),
        ("cube a.fits -o b.fits --center home", "--center"),
        ("cube a.fits -o b.png --plot b.png", "same name"),
        ("info nothing", "neither a known PSF nor a file"),
    ],
)
def test_a_mistake_takes_one_line_and_writes_nothing(run, command, message):
    write_band("a.fits", 6, 2)
    (line,) = run(*command.split(), status=1).splitlines()
    assert message in line
    assert os.listdir() == ["a.fits"]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interruption_leaves_no_partial_file(run, monkeypatch, number):
    def interrupted(self, path):
        Path(path).write_text("half")
        signal.raise_signal(number)

    hdu(star(21, 4), make_wcs(1, (21, 21))).writeto("a.fits")
    monkeypatch.setattr(fits.HDUList, "writeto", interrupted)
    # A shell starts its background jobs with SIGINT ignored.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        run(
            "match",
            "a.fits",
            "--psf=Gauss 4",
            "--target=W4",
            "-o",
            "b.fits",
            status=130,
        )
    finally:
        signal.signal(signal.SIGINT, previous)
    assert os.listdir() == ["a.fits"]


def test_the_table_says_where_each_bands_errors_come_from(run):
    """The sky's noise is 1 in every band; the files say 1, a third, and nothing."""
    wcs, random = make_wcs(1, (200, 200)), np.random.default_rng(0)
    names = ["right", "low", "lacking", "measured", "trusted"]
    for name in names:
        sky = random.standard_normal((200, 200))
        hdu(sky, wcs, BUNIT="MJy/sr").writeto(f"{name}.fits")
    out = run(
        "cube",
        *(f"{name}.fits" for name in names),
        *(f"--psf={name}.fits=Gauss 2" for name in names),
        "--uncertainty=right.fits=1",
        "--uncertainty=low.fits=0.333",
        "--uncertainty=trusted.fits=1",
        "--noise=measured.fits=measured",
        "--noise=trusted.fits=independent",
        "--target=Gauss 4",
        "--output=cube.fits",
    )
    rows = [re.split(r"  +", line) for line in out.splitlines()[-6:]]
    errors = {row[0]: row[rows[0].index("errors")] for row in rows[1:]}
    assert float(errors.pop("low").removeprefix("own x ")) == pytest.approx(3, rel=0.1)
    assert errors == {
        "right": "own",
        "lacking": "none",
        "measured": "measured",
        "trusted": "own, unchecked",
    }
    out = run("cube", "lacking.fits", "--psf=Gauss 2", "--output=one.fits")
    assert "No errors for lacking;" in out


def test_a_band_never_replaces_its_own_cube(capsys):
    image = np.ones((40, 40)) * u.MJy / u.sr, make_wcs(1, (40, 40))
    make_cube([image], "Gauss 4", sources=["Gauss 2"], names=["dust"]).write(
        "dust.fits"
    )
    assert main(["bands", "dust.fits", "-o", ".", "--overwrite"]) != 0
    assert "one of the inputs" in capsys.readouterr().err
    assert ImageCube.read("dust.fits").data.ndim == 3
