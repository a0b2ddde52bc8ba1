"""The bytes of a file that may be compressed, readable in any order by any process."""

from __future__ import annotations

import bz2
import errno
import gzip
import io
import lzma
import mmap
import os
import shutil
import tempfile
import threading
import zipfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import IO

from .._errors import InputError
from .names import PathLike, absolute

# A file's size and time of change, which tell whether it is still the same file.
_Stamp = tuple[int, int]


def _open_zip(path: str) -> IO[bytes]:
    with zipfile.ZipFile(path) as archive:
        if len(names := archive.namelist()) != 1:
            raise zipfile.BadZipFile(f"it holds {len(names)} files, not one")
        return archive.open(names[0])


# By their first two bytes. Each checks its own CRC when it is read to the end.
_UNPACKERS: dict[bytes, Callable[[str], IO[bytes]]] = {
    b"\x1f\x8b": gzip.open,  # type: ignore[dict-item]
    b"BZ": bz2.open,
    b"\xfd7": lzma.open,
    b"PK": _open_zip,
}
_CORRUPTION = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_CHUNK = 2**22
# A worker keeps this many unpacked files between its tasks.
_KEPT_BY_A_WORKER = 8


def damaged(cause: object) -> InputError:
    """Return the error for a file that cannot be read."""
    return InputError(
        f"it is not a FITS file, or is truncated or damaged ({cause!s:.80}); "
        "check the file or download it again"
    )


class File:
    """
    A file on disk.

    A compressed one is unpacked into a temporary file that has no name, so nothing
    is left behind however the process ends. Pickled, a `File` is only its path, and
    each process that needs the contents unpacks its own copy.
    """

    def __init__(self, path: PathLike, stamp: _Stamp | None = None) -> None:
        """``stamp`` is for a file that another process has already read."""
        self.path = absolute(path)
        if stamp is None and not os.path.isfile(self.path):
            cause = "it is a folder" if os.path.isdir(self.path) else "no such file"
            raise FileNotFoundError(f"{os.fspath(path)}: {cause}; check the path")
        self._stamp = stamp or _stamp(self.path)
        self._copy: IO[bytes] | None = None
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Callable[..., File], tuple[object, ...]]:
        return _reopened, (self.path, self._stamp)

    def __del__(self) -> None:
        if copy := getattr(self, "_copy", None):
            copy.close()

    def mapped(self) -> mmap.mmap:
        """Return a new read-only map of the contents. Its pages go when it does."""
        with self._lock:
            if self._copy is None:
                with self._opened() as stream:
                    unpacker = _UNPACKERS.get(stream.read(2))
                    if unpacker is None:
                        return _map(stream)
                self._copy = _unpack(self.path, unpacker)
            return _map(self._copy)

    def stream(self) -> IO[bytes]:
        """Return a new stream of the contents."""
        return io.BufferedReader(_MapReader(self.mapped()))

    def _opened(self) -> IO[bytes]:
        try:
            if _stamp(self.path) == self._stamp:
                return open(self.path, "rb")
            cause = "it has changed since it was first read"
        except OSError as error:
            cause = f"it cannot be read ({error.strerror})"
        raise InputError(f"{self.path}: {cause}; check the file, and run again")


class _MapReader(io.RawIOBase):
    """A stream with its own position, so that threads can share one file."""

    def __init__(self, contents: mmap.mmap) -> None:
        self._contents, self._position = contents, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origin = (0, self._position, len(self._contents))[whence]
        self._position = max(origin + offset, 0)
        return self._position

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        part = self._contents[self._position : self._position + len(buffer)]
        buffer[: len(part)] = part
        self._position += len(part)
        return len(part)


def _stamp(path: str) -> _Stamp:
    status = os.stat(path)
    return status.st_size, status.st_mtime_ns


@lru_cache(_KEPT_BY_A_WORKER)
def _reopened(path: str, stamp: _Stamp) -> File:
    return File(path, stamp)


def _map(stream: IO[bytes]) -> mmap.mmap:
    if os.fstat(stream.fileno()).st_size == 0:
        raise damaged("it is empty")
    return mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)


def _unpack(path: str, unpacker: Callable[[str], IO[bytes]]) -> IO[bytes]:
    copy = tempfile.TemporaryFile()  # noqa: SIM115
    try:
        with unpacker(path) as packed:
            shutil.copyfileobj(packed, copy, _CHUNK)
        copy.flush()
    except (*_CORRUPTION, RuntimeError) as error:
        with suppress(OSError):
            copy.close()
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise OSError(
                f"{tempfile.gettempdir()}: there is no room to unpack {path}; make "
                "room, or set TMPDIR to a larger folder"
            ) from error
        raise damaged(error) from error
    return copy
