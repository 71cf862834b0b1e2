"""JSON lines, each on disk before it counts. A line cut short by a crash is dropped."""

import json
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from drivers.support.errors import InputError
from drivers.support.files import write_failure

Entry = TypeVar("Entry")


def append(path: Path, entries: Iterable[object]) -> None:
    try:
        with path.open("a", encoding="ascii", newline="\n") as file:
            file.writelines(json.dumps(entry) + "\n" for entry in entries)
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise write_failure(path, error) from error


def entries(
    path: Path, check_header: Callable[[Any], None], parse: Callable[[Any], Entry]
) -> Iterator[Entry]:
    """Those after the first line. Once all are read, a torn last line is cut off."""
    content = path.read_bytes()
    *lines, torn = content.split(b"\n")
    for number, line in enumerate(lines or [b""], start=1):
        try:
            entry = json.loads(line)
            if number > 1:
                yield parse(entry)
        except (ValueError, LookupError, TypeError, RecursionError) as error:
            raise InputError(f"{path}, line {number}: is damaged. Delete that line.") from error
        if number == 1:
            check_header(entry)
    if torn:
        os.truncate(path, len(content) - len(torn))
