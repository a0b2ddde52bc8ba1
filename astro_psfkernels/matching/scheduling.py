"""Computing lazy results: within the budget here, or on the user's cluster."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar
from typing import Any

from .._errors import holding
from ..io.pixels import is_lazy
from ..storage.saving import fill_now
from .tiles import AT_ONCE, TASK_NAME

_IS_IN_A_TASK = ContextVar("is_in_a_task", default=False)


def in_this_thread() -> AbstractContextManager[object]:
    """Compute tiles here, for work that is itself a Dask task."""
    return holding(_IS_IN_A_TASK, True)


def _cluster() -> Any | None:
    """Return the client that Dask would hand work to, if there is one."""
    from dask.base import get_scheduler

    if _IS_IN_A_TASK.get() or "distributed" not in sys.modules:
        return None
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


def _options() -> dict[str, Any]:
    import dask

    if _IS_IN_A_TASK.get():
        return {"scheduler": "synchronous"}
    # A scheduler that the user chose, such as a cluster, is theirs to size.
    return {} if dask.config.get("scheduler", None) else {"num_workers": AT_ONCE}


def compute(arrays: Sequence[Any], progress: bool) -> tuple[Any, ...]:
    """Return arrays in memory, computing together any that are Dask arrays."""
    if not any(map(is_lazy, arrays)):
        return tuple(arrays)
    import dask

    from .progress import TimeLeft, follow

    # Optimising each product's graph by itself would give each its own read.
    shared: dict[str, Any] = {"optimize_graph": False}
    if progress and _cluster():
        from distributed import futures_of

        arrays = dask.persist(*arrays, **shared)
        follow(futures_of(list(filter(is_lazy, arrays))))
        progress = False
    with TimeLeft(TASK_NAME) if progress else nullcontext():
        return dask.compute(*arrays, **shared, **_options())


def store(arrays: Sequence[Any], slots: Sequence[Any], progress: bool) -> None:
    """Write arrays into a file's slots, tile by tile."""
    if not any(map(is_lazy, arrays)):
        fill_now(arrays, slots)
        return
    import dask.array as da

    sources = [da.asarray(array) for array in arrays]
    stored = da.store(sources, list(slots), lock=False, compute=False)
    compute(stored if isinstance(stored, tuple) else [stored], progress)
