"""Loading the instruments' files, and finding a camera by its name."""

from __future__ import annotations

import re
import tomllib
import unicodedata
from dataclasses import fields, replace
from functools import cache
from importlib import resources
from importlib.resources.abc import Traversable
from typing import Any

from .records import Camera, Conventions, Instrument, ZeroPoint

_CAMERA_FIELDS = {field.name for field in fields(Camera)}


def _table(file: Traversable) -> dict[str, Any]:
    table = tomllib.loads(file.read_text("utf-8"))
    if "like" in table:
        # A file may start from another's fields, though not from its bands.
        table = _table(_folder() / f"{table.pop('like')}.toml") | table
    else:
        table["zero_points"] = [ZeroPoint(**z) for z in table.get("zero_points", ())]
    return table


def _folder() -> Traversable:
    return resources.files(__package__) / "data"


def _instrument(file: Traversable, known: dict[str, Camera]) -> Instrument:
    table = _table(file)
    bands = table.pop("bands", {})
    shared = {key: table.pop(key) for key in _CAMERA_FIELDS & set(table)}
    instrument = Instrument(file.name.removesuffix(".toml"), **table)
    for name, own in bands.items():
        own["optics"] = shared.get("optics", {}) | own.get("optics", {})
        camera = Camera(name, instrument)
        # A co-added product starts from the record of its single frames.
        if frame := known.get(own.get("frame")):
            aliases = [f"{a} atlas" for a in frame.aliases if "frame" not in a]
            camera = replace(frame, name=name, instrument=instrument, aliases=aliases)
        instrument.cameras.append(replace(camera, **shared | own))
    return instrument


@cache
def instruments() -> tuple[Instrument, ...]:
    """Return every instrument."""
    known: dict[str, Camera] = {}
    found = []
    files = [file for file in _folder().iterdir() if file.name.endswith(".toml")]
    for file in sorted(files, key=lambda file: file.name):
        found.append(_instrument(file, known))
        known |= {camera.name: camera for camera in found[-1].cameras}
    return tuple(sorted(found, key=lambda instrument: instrument.rank))


@cache
def conventions() -> Conventions:
    """Return what is common to many instruments."""
    return Conventions(**_table(resources.files(__package__) / "conventions.toml"))


@cache
def cameras() -> dict[str, Camera]:
    """Return every camera by name."""
    return {camera.name: camera for each in instruments() for camera in each.cameras}


def camera_named(name: str | None) -> Camera | None:
    """Return the camera of exactly this name."""
    return cameras().get(name) if name else None


def paper_cameras() -> list[str]:
    """Return the names of the paper's 19 cameras."""
    return [name for name, c in cameras().items() if c.psf == "reconstructed"]


def name_key(name: str) -> str:
    """Reduce a camera's name to what tells it from the others."""
    key = unicodedata.normalize("NFKC", name).casefold().replace(",", ".")
    key = re.sub(r"[\s_/-]+", "", key)
    key = re.sub(r"^(spitzer|herschel|jwst|hst)", "", key)
    key = re.sub(r"(?<=\d)(microns?|[uμ]m|ghz)", "", key)
    key = re.sub(r"(\.\d*?)0+(?!\d)", r"\1", key)  # 8.0 and 8. ...
    key = re.sub(r"\.(?!\d)", "", key)  # ... are both 8
    return re.sub(r"(atlas|frame)(.+)", r"\2\1", key)


@cache
def cameras_by_key() -> dict[str, list[Camera]]:
    """Return the cameras that each `name_key` may mean."""
    found: dict[str, list[Camera]] = {}
    for camera in cameras().values():
        names = {camera.name, camera.archive or camera.name, *camera.aliases}
        # A space camera's filter names it, alone or after any name of its instrument.
        if camera.psf == "optics" and re.fullmatch(r"FQ?\d+\w*", camera.filters[0]):
            prefixes = "", *camera.instrument.instruments, camera.instrument.name
            names |= {prefix + camera.filters[0] for prefix in prefixes}
        for key in set(map(name_key, names)):
            found.setdefault(key, []).append(camera)
    return found
