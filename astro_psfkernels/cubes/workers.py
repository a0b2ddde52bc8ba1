"""Running independent tasks on Dask's workers, here or on a cluster."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, TypeVar

from .._errors import InputError

if TYPE_CHECKING:
    from distributed import Client

_Result = TypeVar("_Result")

_TIMEOUT = 10  # seconds to reach a scheduler, or to fetch a finished result
_POLLING = 0.2  # seconds between looks at the scheduler
PATIENCE = 60  # seconds to wait for a first worker, or for the last to be replaced


@contextmanager
def connected(address: str | None, count: int) -> Iterator[Client]:
    """Yield a client of the cluster at ``address``, or of ``count`` local processes."""
    import dask
    from distributed import Client, LocalCluster

    with ExitStack() as stack:
        if address is None:
            # Its workers are replaced if they die, and end when this process does.
            stack.enter_context(
                dask.config.set({"distributed.worker.profile.enabled": False})
            )
            cluster = LocalCluster(
                n_workers=count,
                threads_per_worker=1,
                host="127.0.0.1",
                memory_limit=0,
                silence_logs=logging.CRITICAL,
                dashboard_address=None,
                scheduler_kwargs={
                    "dashboard": False,
                    "dashboard_address": "127.0.0.1:0",
                },
            )
            address = stack.enter_context(cluster).scheduler_address
        try:
            client = Client(address, timeout=_TIMEOUT, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"no Dask scheduler answers at {address} ({error}); start one, or "
                "leave out --scheduler"
            ) from None
        yield stack.enter_context(client)


def as_they_finish(
    client: Client, tasks: Sequence[Callable[[], _Result]]
) -> Iterator[tuple[int, _Result | str]]:
    """Yield each task's number, and its result or why there is none."""
    futures = {n: client.submit(task, pure=False) for n, task in enumerate(tasks)}
    last_seen = time.monotonic()
    while futures:
        for number in [n for n, future in futures.items() if future.done()]:
            try:
                # A result that went with its worker is computed again.
                result = futures[number].result(timeout=_TIMEOUT)
            except TimeoutError:
                continue
            except Exception as error:  # as when a task kills every worker it meets
                cause = type(error).__name__
                result = f"its worker was lost, perhaps out of memory ({cause})"
            futures.pop(number).release()
            yield number, result
        if _has_workers(client):
            last_seen = time.monotonic()
        elif time.monotonic() - last_seen > PATIENCE:
            cause = f"no worker was left for {PATIENCE} s; start one, and run again"
            yield from ((number, cause) for number in futures)
            return
        time.sleep(_POLLING if futures else 0)


def _has_workers(client: Client) -> bool:
    try:
        return bool(client.nthreads())
    except (OSError, RuntimeError, AttributeError):  # the scheduler itself has gone
        return False
