"""Whole commands: starting up, and images too large for their memory budget."""

import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from inputs import PIXEL, SOURCE, TARGET, peak_error, unscored, write_mosaic

import astro_psfkernels as psfk


def python(folder: Path, arguments: list[str]) -> Any:
    def work() -> Any:
        process = subprocess.Popen(
            [sys.executable, *arguments], stdout=subprocess.DEVNULL
        )
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = status
        if status:
            raise RuntimeError(f"{arguments} failed")
        return usage.ru_maxrss * (1e-6 if sys.platform == "darwin" else 1.024e-3)

    # A child's peak includes its parent's, which only a large job outgrows.
    return work, lambda peak: {"memory": np.nan}


def _command(path: Path, *words: str) -> Any:
    output = ["-o", str(path), "--overwrite", "--quiet"]
    return python(path.parent, ["-m", "astro_psfkernels", *words, *output])[0]


def mosaic(
    folder: Path,
    side: int = 20000,
    pixel: float = PIXEL.value,
    source: str = SOURCE,
    target: str = TARGET,
    errors: bool = False,
    memory: str = "2GB",
) -> Any:
    path = write_mosaic(folder / f"{side}.fits", side, pixel, errors=errors)
    output = folder / f"{side}_out.fits"
    work = _command(
        output, "match", path, "--psf", source, "--target", target, "--memory", memory
    )

    def score(peak: float) -> dict[str, float]:
        reach = (
            len(psfk.make_matching_kernel(source, target, pixel * PIXEL.unit).array)
            // 2
            if pixel > 1
            else 3500
        )
        around = slice(side // 2 - 1000 - reach, side // 2 + 1000 + reach)
        inner = slice(side // 2 - 1000, side // 2 + 1000)
        with fits.open(path) as hdus:
            part = hdus[0].section[around, around], WCS(hdus[0].header)[around, around]
        whole = psfk.match_psf(part, target, source=source).data[
            reach:-reach, reach:-reach
        ]
        with fits.open(output) as hdus:
            return {"memory": peak} | peak_error(hdus[0].section[inner, inner], whole)

    return work, score


def in_memory(folder: Path, side: int = 5000) -> Any:
    data = fits.getdata(
        write_mosaic(folder / f"{side}.fits", side, PIXEL.value)
    ).astype("f4")
    return (
        lambda: psfk.match_psf(data, TARGET, source=SOURCE, pixel_scale=PIXEL).coverage,
        unscored,
    )


def six_bands(folder: Path, on_a_cluster: bool, side: int = 10000) -> Any:
    paths = [
        write_mosaic(folder / f"{n}.fits", side, 0.03, 4 * n, errors=True)
        for n in range(6)
    ]
    names = [f"F{name}W" for name in (115, 150, 200, 277, 356, 444)]
    sources = [f"NIRCam {name}" for name in names]
    if not on_a_cluster:
        flags = [
            f"--psf={path}={name}" for path, name in zip(paths, sources, strict=True)
        ]
        work = _command(folder / "out.fits", "cube", *paths, *flags, "--wcs", paths[0])
        return work, lambda peak: {"memory": peak}

    def on_workers() -> None:
        from distributed import Client, LocalCluster

        local = {
            "host": "127.0.0.1",
            "dashboard_address": None,
            "threads_per_worker": 1,
        }
        with LocalCluster(n_workers=2, **local) as cluster, Client(cluster):
            cube = psfk.make_cube(
                paths, sources=sources, wcs=paths[0], memory="2GB", workers=1
            )
            cube.write(folder / "cluster.fits", overwrite=True)

    def score(_: Any) -> dict[str, float]:
        box = np.s_[:, side // 2 : side // 2 + 500, side // 2 : side // 2 + 500]
        with (
            fits.open(folder / "out.fits") as one,
            fits.open(folder / "cluster.fits") as other,
        ):
            return {"memory": np.nan} | peak_error(
                other[0].section[box], one[0].section[box]
            )

    return on_workers, score
