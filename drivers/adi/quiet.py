"""Keep libiio's own error lines, such as `ERROR: READ LINE: -32`, off the terminal."""

import ctypes
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache


@cache
def _c_streams() -> tuple[ctypes.c_void_p, int] | None:
    """The C library's `stderr` variable and an open null stream. Only glibc lets it be assigned."""
    if platform.libc_ver()[0] != "glibc":
        return None
    libc = ctypes.CDLL(None)
    libc.fopen.restype = ctypes.c_void_p
    null = libc.fopen(b"/dev/null", b"we")
    return (ctypes.c_void_p.in_dll(libc, "stderr"), null) if null else None


@contextmanager
def libiio_quiet() -> Iterator[None]:
    """Python writes to the descriptor, not through C's stream, so its own output is untouched."""
    if (streams := _c_streams()) is None:
        yield
        return
    stderr, null = streams
    saved, stderr.value = stderr.value, null
    try:
        yield
    finally:
        if saved != null:  # else another thread's call is under way, and will restore it
            stderr.value = saved
