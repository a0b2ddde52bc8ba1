"""PSF profiles and enclosed power."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..instruments.lookup import psf_list
from ..models.placed import Placed
from .canvas import literal, panels

# matplotlib repeats its colours after this many lines, so the style then changes.
_COLOURS = 10
_LINE_STYLES = ("-", "--", ":", "-.")
# From this many PSFs on, the legend needs another column.
_LEGEND_ROWS = 13


def plot_psfs(psfs: Any, *, axes: Any = None) -> Any:
    """
    Plot radial profiles and enclosed power, as in Figures 1 and 2 of the paper.

    Parameters
    ----------
    psfs : PSF or sequence of PSF
        Each is anything that `get_psf` takes.
    axes : pair of `~matplotlib.axes.Axes`, optional
        Where to draw.

    Returns
    -------
    `~matplotlib.figure.Figure`

    Examples
    --------
    >>> from astro_psfkernels import plot_psfs
    >>> figure = plot_psfs(["MIPS 70", "SPIRE 250", "Gauss 18"])
    """
    models = psf_list(psfs, "psfs")
    figure, (left, right) = panels(axes, 2, "01", figsize=(10, 4))
    for i, psf in enumerate(map(Placed, models)):
        profile = psf.profile
        r = np.geomspace(profile.fwhm / 20, profile.extent, 1500)
        values = profile.value(r)
        line = _LINE_STYLES[i // _COLOURS % len(_LINE_STYLES)]
        style = {"label": literal(psf.label), "ls": line}
        left.loglog(r, np.maximum(values / values.max(), 1e-12), **style)
        right.semilogx(r, profile.enclosed(r), **style)
    left.set(ylim=(1e-6, 1.5), ylabel="Ψ / peak")
    right.set(ylim=(0, 1.02), ylabel="Enclosed power")
    for ax in (left, right):
        ax.set_xlabel("Radius θ (arcsec)")
    right.legend(
        fontsize="small", ncols=1 + len(models) // _LEGEND_ROWS, loc="lower right"
    )
    return figure
