"""Progress bars that give the time left, on this machine and on a cluster."""

import sys
import time
from collections.abc import Sequence
from typing import Any

from dask.diagnostics import ProgressBar
from dask.utils import format_time

# Seconds between updates: on a terminal, and in a log.
_OFTEN = 0.2
_SELDOM = 2
_WIDTH = 30


def _interval() -> float:
    return _OFTEN if sys.stderr.isatty() else _SELDOM


def _draw(share: float, elapsed: float) -> None:
    line = f"[{'#' * int(_WIDTH * share):<{_WIDTH}}] | {int(100 * share)}% Completed"
    line += f" | {format_time(elapsed)}"
    if 0 < share < 1:
        line += f" | {format_time(elapsed * (1 - share) / share)} left"
    print(f"\r{line:<79}", end="", file=sys.stderr, flush=True)


class TimeLeft(ProgressBar):
    """Dask's own bar shows only the time spent. This counts tasks of one name."""

    def __init__(self, prefix: str) -> None:
        self._prefix = prefix
        super().__init__(dt=_interval(), out=sys.stderr)

    def _update_bar(self, elapsed: float) -> None:
        state = self._state or {}
        stages = "finished", "running", "ready", "waiting"
        tasks = {key for stage in stages for key in state.get(stage, ())}
        # Next to the tiles, the tasks that pass them on take no time.
        tiles = {key for key in tasks if str(key).startswith(self._prefix)} or tasks
        if tiles:
            share = len(tiles & set(state["finished"])) / len(tiles)
            _draw(min(share, 0.99), elapsed)

    def _draw_bar(self, frac: float, elapsed: float) -> None:
        _draw(frac, elapsed)


def follow(futures: Sequence[Any]) -> None:
    """Draw the bar until a cluster has finished some futures, or one has failed."""
    start, drawn = time.monotonic(), -float("inf")
    while True:
        states = [future.status for future in futures]
        elapsed = time.monotonic() - start
        is_over = "pending" not in states or bool({"error", "cancelled"} & set(states))
        if is_over or elapsed - drawn >= _interval():
            _draw(states.count("finished") / len(states), elapsed)
            drawn = elapsed
        if is_over:
            print(file=sys.stderr)
            return
        time.sleep(min(_OFTEN, _interval()))
