"""Let Ctrl-C and SIGTERM end a program through its clean-up code, never in the middle of it."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_ENDING = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]
_unwinding: list[object] = []  # the blocks under way, which need not nest


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _exit(number: int, _frame: FrameType | None) -> None:
    raise SystemExit(128 + number)


@contextmanager
def unwinding_on_termination() -> Iterator[None]:
    """Turn signals that would kill the process outright into SystemExit, until the block ends."""
    for number in _ENDING if _in_main_thread() else ():
        if signal.getsignal(number) is signal.SIG_DFL:
            signal.signal(number, _exit)
    _unwinding.append(block := object())
    try:
        yield
    finally:
        _unwinding.remove(block)
        for number in _ENDING if _in_main_thread() and not _unwinding else ():
            if signal.getsignal(number) is _exit:
                signal.signal(number, signal.SIG_DFL)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold back those signals until the block ends. Only for blocks that have a deadline."""
    if not _in_main_thread():
        yield
        return
    arrived: list[int] = []
    previous = {
        number: signal.signal(number, lambda caught, _frame: arrived.append(caught))
        for number in _ENDING
        if signal.getsignal(number) is not None
    }
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
        if arrived:
            signal.raise_signal(arrived[0])
