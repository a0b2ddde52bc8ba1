"""Warnings, held back so that those which are alike can be shown as one."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from .output import complain


@contextmanager
def grouped(verbose: bool) -> Iterator[None]:
    """Show the warnings of a block when it ends; if ``verbose``, as they come."""
    if verbose:
        yield
        return
    held: list[str] = []
    shown = warnings.showwarning
    warnings.showwarning = lambda message, *_, **__: held.append(str(message))
    try:
        yield
    finally:
        warnings.showwarning = shown
        for line in _merged(held):
            complain("warning", line)


def _merged(messages: list[str]) -> Iterator[str]:
    """Yield one line for each kind of message, naming all the images it is about."""
    groups: dict[str, list[tuple[str, str]]] = {}
    for message in dict.fromkeys(messages):
        subject, _, text = message.partition(": ")
        # Alike but for the figures, and for the image that the remedy names.
        kind = re.sub(r"-?\d[\d.e+-]*", "", text.replace(subject, "")) or message
        groups.setdefault(kind, []).append((subject, text))
    for (subject, text), *others in groups.values():
        if all(own == text for _, own in others):
            subjects = ", ".join([subject, *(each for each, _ in others)])
            yield f"{subjects}: {text}" if text else subjects
        else:
            names = ", ".join(dict.fromkeys(each for each, _ in others))
            yield f"{subject}: {text} (likewise {names}; --verbose shows each)"
