"""Keep libiio's own error lines, such as `ERROR: READ LINE: -32`, off the terminal."""

import ctypes
import os
import platform
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import NamedTuple

from drivers.support.trace import TRACE

_MOST_BYTES = 1 << 16


class _Diversion(NamedTuple):
    """The C library's `stderr` variable, and an unbuffered C stream on a nameless file."""

    stderr: ctypes.c_void_p
    stream: int
    descriptor: int


@cache
def _diversion() -> _Diversion | None:
    """Only glibc lets `stderr` be assigned."""
    if platform.libc_ver()[0] != "glibc":
        return None
    libc = ctypes.CDLL(None)
    libc.fdopen.restype = ctypes.c_void_p
    with tempfile.TemporaryFile() as file:
        descriptor = os.dup(file.fileno())
    if not (stream := libc.fdopen(descriptor, b"a")):
        return None
    libc.setbuf(ctypes.c_void_p(stream), None)
    return _Diversion(ctypes.c_void_p.in_dll(libc, "stderr"), stream, descriptor)


@contextmanager
def libiio_quiet() -> Iterator[None]:
    """Its lines go to the trace. Python does not write through C's stream, and is untouched."""
    if (diversion := _diversion()) is None:
        yield
        return
    stderr, stream, descriptor = diversion
    saved, stderr.value = stderr.value, stream
    try:
        yield
    finally:
        if saved != stream:  # else another call is under way, and will restore it
            stderr.value = saved
        if said := os.pread(descriptor, _MOST_BYTES, 0):
            os.ftruncate(descriptor, 0)
            for line in said.decode(errors="replace").splitlines():
                TRACE.debug("libiio: %s", line)
