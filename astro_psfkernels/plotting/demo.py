"""The demonstration's picture."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ..cubes.demo import Demo
from .canvas import pyplot
from .images import show_plane

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DYNAMIC_RANGE = 300
# The place of the band whose colour error is drawn: MIPS 24.
_SHOWN = 2


def plot_demo(demo: Demo) -> Figure:
    """Show each band before and after matching, and one colour's error."""
    names = demo.cube.bands["name"]
    figure, rows = pyplot().subplots(
        2, len(names) + 1, figsize=(2 * len(names) + 2.9, 4.5), layout="constrained"
    )
    stages = (
        ("As observed", [hdus[0].data for hdus in demo.images], demo.before),
        (f"At {demo.cube.psf.name}", demo.cube.data, demo.after),
    )
    for row, (label, planes, errors) in zip(rows, stages, strict=True):
        for ax, plane in zip(row, planes, strict=False):
            show_plane(ax, plane, _DYNAMIC_RANGE)
        image = row[-1].imshow(
            100 * errors[_SHOWN], origin="lower", cmap="RdBu_r", vmin=-50, vmax=50
        )
        row[-1].set_facecolor("0.75")
        row[0].set_ylabel(label)
    for ax, title in zip(
        rows[0], [*names, f"{names[_SHOWN]} / {names[-1]}"], strict=True
    ):
        ax.set_title(title, fontsize=10)
    for ax in rows.flat:
        ax.set(xticks=[], yticks=[])
    figure.colorbar(image, ax=rows[:, -1], label="Colour error (%)")
    return figure
