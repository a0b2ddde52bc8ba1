"""What every command does before and after its own work."""

from __future__ import annotations

import sys
from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from .._errors import InputError
from ..plotting import canvas
from ..storage.names import files_named
from ..storage.saving import check_output
from . import output

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def check_outputs(args: Namespace, *inputs: object) -> None:
    """Fail now, not after the work, if an output cannot be written."""
    paths = files_named(*inputs)
    main = getattr(args, "output", None)
    if main is not None:
        check_output(main, args.overwrite, paths)
    taken = [main] if main else []
    for flag in ("plot", "plot_stars"):
        if (path := getattr(args, flag, None)) is not None:
            canvas.check_plot(path, args.overwrite, paths)
            if any(Path(name).resolve() == Path(path).resolve() for name in taken):
                raise InputError(f"{path}: the plot has the same name; choose another")
            taken.append(path)


def plot(args: Namespace, draw: Callable[[], Figure], flag: str = "plot") -> None:
    """Draw and save a figure, if its flag was given."""
    if (path := getattr(args, flag)) is not None:
        canvas.pyplot().switch_backend("agg")
        canvas.save(draw(), path, args.overwrite)
        tell(args, f"Wrote {path}")


def tell(
    args: Namespace, *lines: str, rows: Sequence[Mapping[str, object]] = ()
) -> None:
    """Print lines and then a table, unless --quiet was given."""
    if not args.quiet:
        for line in lines:
            output.say(line)
        if rows:
            output.table(rows)


def reporter(args: Namespace) -> Callable[[str], None]:
    """Return what prints a line of progress, unless --quiet was given."""
    return lambda line: None if args.quiet else output.say(line, sys.stderr)
