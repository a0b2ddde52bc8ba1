"""A cube's planes and its spectral energy distributions."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from astropy.table import QTable

from .. import _checks
from .._errors import InputError
from ..models.placed import Placed
from .canvas import GivenAxes, literal, panels
from .images import add_colour_bar, show_plane, tidy_axes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..cubes.contents import CubeContents

_MAX_COLUMNS = 4
# A logarithmic stretch needs a range of over 1.
_LEAST_RANGE = 1.001


def plot_cube(
    cube: CubeContents, axes: GivenAxes, dynamic_range: float | None
) -> Figure:
    """Draw what `ImageCube.plot` describes."""
    if dynamic_range is not None:
        _checks.number(dynamic_range, "dynamic_range", _LEAST_RANGE)
    count, own_figure = len(cube.data), axes is None
    rows = math.ceil(count / _MAX_COLUMNS)
    columns = math.ceil(count / rows)
    cells = [str(i) if i < count else "." for i in range(rows * columns)]
    figure, plane_axes = panels(
        axes,
        count,
        np.reshape(cells, (rows, columns)).tolist(),
        figsize=(4 * columns, 3.2 * rows + 0.3),
        subplot_kw={"projection": cube.wcs},
    )
    order = np.argsort(cube.bands["wavelength"].value, kind="stable")
    for ax, i in zip(plane_axes, order, strict=True):
        sigma = None if cube.uncertainty is None else cube.uncertainty[i]
        drawn = show_plane(ax, cube.data[i], dynamic_range, sigma, cube.coverage[i])
        add_colour_bar(ax, drawn, cube.bands["unit"][i])
        tidy_axes(ax, cube.bands["name"][i])
    if own_figure:
        figure.suptitle(f"PSF: {literal(Placed(cube.psf).label)}")
    return figure


def plot_sed(table: QTable, axes: GivenAxes) -> Figure:
    """Draw what `ImageCube.plot_sed` describes."""
    if "unit" in table.colnames:
        raise InputError(
            "the bands' units differ; make the cube with one unit to plot it"
        )
    figure, (ax,) = panels(axes, 1, "0", figsize=(6.5, 4.2))
    apertures = (
        table["aperture"] if "aperture" in table.colnames else np.zeros(len(table))
    )
    first = table[apertures == 0]
    x, flux = first["wavelength"].value, table["flux"].value
    if np.isfinite(x).all():
        ax.set(xscale="log", xlabel="Wavelength (µm)")
    else:
        x = np.arange(1.0, len(first) + 1)
        ax.set(xticks=x, xlabel="Band")
    order = np.argsort(x)
    for number in np.unique(apertures):
        rows = table[apertures == number][order]
        error = np.nan_to_num(rows["error"].value)
        ax.errorbar(
            x[order],
            rows["flux"].value,
            error,
            fmt="o:",
            capsize=3,
            label=f"Aperture {number}",
        )
    if len(first) < len(table):
        ax.legend(fontsize=8)
    # A logarithmic axis would hide a band that is zero or negative.
    if np.nanmin(flux, initial=1) > 0 and np.isfinite(flux).any():
        ax.set_yscale("log")
    names = ax.secondary_xaxis("top")
    names.set_ticks(x, list(map(literal, first["name"])), rotation=90, fontsize=8)
    names.minorticks_off()
    ax.margins(0.1)
    ax.set_ylabel(f"Flux ({literal(table['flux'].unit)})")
    return figure
