"""A timed line for every exchange with a device, through `logging` at DEBUG level."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path

from drivers.support.errors import InputError
from drivers.support.files import make_folder, write_failure

TRACE = logging.getLogger("hil.trace")
_HEADER = "# hil trace"


def is_tracing() -> bool:
    return TRACE.isEnabledFor(logging.DEBUG)


class _Timed(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        when = datetime.fromtimestamp(record.created, UTC).strftime("%H:%M:%S.%f")
        return f"{when} {' '.join(record.getMessage().splitlines())}"


@contextmanager
def tracing(path: Path) -> Iterator[None]:
    """Append to a file. Each line is handed to the system as it is made, so a kill loses none."""
    make_folder(path.parent)
    try:
        if path.is_file() and path.stat().st_size:
            with path.open("rb") as file:
                if file.read(len(_HEADER)) != _HEADER.encode():
                    raise InputError(f"{path}: exists and is no trace. Choose another name.")
        stream = path.open("a", encoding="utf-8", errors="replace")
    except OSError as error:
        raise write_failure(path, error) from error
    handler, level = logging.StreamHandler(stream), TRACE.level
    handler.setFormatter(_Timed())
    with stream:
        print(f"{_HEADER} of {datetime.now(UTC):%Y-%m-%d}, in UTC", file=stream, flush=True)
        TRACE.addHandler(handler)
        TRACE.setLevel(logging.DEBUG)
        try:
            yield
        finally:
            TRACE.setLevel(level)
            TRACE.removeHandler(handler)
