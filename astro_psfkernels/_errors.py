"""The package's one error and one warning, and how their messages are put together."""

import os
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from inspect import currentframe
from typing import TypeVar

from astropy.utils.exceptions import AstropyUserWarning, AstropyWarning

_Value = TypeVar("_Value")

_PACKAGE = os.path.dirname(__file__)
_COLLECTED: ContextVar[list[str] | None] = ContextVar("collected", default=None)
_SUBJECT: ContextVar[str] = ContextVar("subject", default="")
_LENIENT: ContextVar[bool] = ContextVar("lenient", default=False)


class InputError(ValueError):
    """
    An input that cannot be used. The message gives the cause and the remedy.

    Examples
    --------
    >>> from astro_psfkernels import InputError, get_psf
    >>> try:
    ...     get_psf("SPIRE 25O")
    ... except InputError as error:
    ...     print("SPIRE 250" in str(error))
    True
    """


class MatchWarning(AstropyUserWarning):
    """
    A result that was computed, but that needs a second look.

    Examples
    --------
    >>> import warnings
    >>> from astro_psfkernels import MatchWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", MatchWarning)
    """


def warn(message: str) -> None:
    """Issue a MatchWarning at the user's own line."""
    if (collected := _COLLECTED.get()) is not None:
        collected.append(message)
        return
    frame, level = currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, MatchWarning, stacklevel=level)


@contextmanager
def holding(variable: ContextVar[_Value], value: _Value) -> Iterator[_Value]:
    """Give a context variable a value, for this thread and this block only."""
    token = variable.set(value)
    try:
        yield value
    finally:
        variable.reset(token)


def collecting() -> AbstractContextManager[list[str]]:
    """Gather this thread's warnings in a list, instead of issuing them."""
    return holding(_COLLECTED, [])  # type: ignore[arg-type]


@contextmanager
def about(name: str) -> Iterator[None]:
    """Put the name of the file or band at the head of any InputError."""
    try:
        # The outermost name is the image's, which is the one that options refer to.
        with holding(_SUBJECT, subject() or name):
            yield
    except InputError as error:
        if not str(error).startswith((f"{name}: ", f"{name}[")):
            error.args = (f"{name}: {error}",)
        raise


def subject() -> str:
    """Return the name of the image that is being worked on, if any."""
    return _SUBJECT.get()


class SeveralProblems(InputError):
    """Problems that were found together. The message has a line for each."""

    lines: tuple[str, ...] = ()


class _SeveralWithMissingFile(SeveralProblems, FileNotFoundError):
    """Lets callers catch a missing file whatever else is wrong."""


def lines_of(error: object) -> tuple[str, ...]:
    """Return an error's message as lines; a name in one may hold a line break."""
    return error.lines if isinstance(error, SeveralProblems) else (str(error),)


class Problems:
    """Collects what is wrong with several inputs, so that one run shows it all."""

    def __init__(self) -> None:
        self._found: dict[str, Exception] = {}

    @contextmanager
    def noted(self, name: str | None = None) -> Iterator[None]:
        """Note any problem in the block, and carry on after it."""
        try:
            with about(name) if name else nullcontext():
                yield
        except (InputError, FileNotFoundError) as error:
            self._found.setdefault(str(error), error)

    def report(self) -> None:
        """Raise what was noted, if anything."""
        errors = list(self._found.values())
        if len(errors) == 1:
            raise errors[0]
        if errors:
            missing = any(isinstance(error, FileNotFoundError) for error in errors)
            lines = f"{len(errors)} problems must be mended:", *self._found
            kind = _SeveralWithMissingFile if missing else SeveralProblems
            together = kind("\n".join(lines))
            together.lines = lines
            raise together


class _InLenientThreads(type):
    """Warning filters match by ``issubclass``, so this decides what ours matches."""

    def __subclasscheck__(cls, category: type) -> bool:
        ours = issubclass(category, MatchWarning)
        return _LENIENT.get() and issubclass(category, AstropyWarning) and not ours


class _AstropyRemark(Warning, metaclass=_InLenientThreads):
    """A filter on this matches astropy's warnings, but only inside `lenient`."""


@contextmanager
def lenient() -> Iterator[None]:
    """
    Silence astropy's remarks on the standards that archive headers bend.

    Warning filters are shared by all threads, so ``catch_warnings`` would silence
    the others too. This filter stays in place, and asks which thread is warning.
    """
    if not warnings.filters or warnings.filters[0][2] is not _AstropyRemark:
        warnings.simplefilter("ignore", _AstropyRemark)
    with holding(_LENIENT, True):
        yield
