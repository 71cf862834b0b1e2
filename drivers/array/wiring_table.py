"""The wiring table as a CSV file, read as spreadsheets save it."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from drivers.array.geometry import Grid, name_elements
from drivers.array.wiring import MAX_RECEIVERS, PoleFinder, SignalPath, Wiring
from drivers.support.errors import InputError
from drivers.support.files import read_text
from drivers.support.quantities import parse_integer, plain_text

COLUMNS = ("x", "y", "receiver", "channels")
MAX_BYTES = 4 << 20
MAX_PATHS = 32_768
MAX_CHANNELS_PER_PATH = 16
_HEADER_SEARCH_LINES = 100
_COMMENT = re.compile(r"#(?!N/A$|NV$|[A-Z/0]+[!?]$|#+$)")  # but not a spreadsheet's #REF!


def read_wiring(
    path: Path, grid: Grid, poles_of: PoleFinder = lambda channels: (), sequenced: bool = False
) -> Wiring:
    """Read and check a table. Rows of disabled elements become spare paths."""
    lines: dict[SignalPath, int] = {}
    for line, cells in _rows(path):
        where = f"{path}, line {line}"
        signal_path = _parse_row(cells, where)
        grid.require_on_grid(signal_path.element, where)
        if signal_path in lines:
            raise InputError(f"{where}: repeats line {lines[signal_path]}. Delete one of them.")
        lines[signal_path] = line
        if len(lines) > MAX_PATHS:
            raise InputError(f"{where}: the table is over the limit of {MAX_PATHS:,} paths")
    wiring = Wiring(tuple(sorted(lines)), sequenced=sequenced).with_poles(poles_of)
    _require_separable(path, wiring, lines)
    unreachable = [element for element in grid.elements if element not in wiring.routes]
    if unreachable:
        raise InputError(
            f"{path}: no row reaches {name_elements(unreachable)}. Add a row for each, or list "
            "them under array.disabled in the rig file."
        )
    wiring = wiring.without({row for row in wiring.paths if row.element in grid.disabled})
    wiring.require_direction_finding(str(path))
    return wiring


def format_wiring(paths: Iterable[SignalPath]) -> str:
    rows = [
        f"{path.element[0]},{path.element[1]},{path.receiver},{' '.join(map(str, path.channels))}"
        for path in paths
    ]
    return "\n".join([",".join(COLUMNS), *rows, ""])


def _clean(cell: str) -> str:
    # Spreadsheets mark text cells with a leading apostrophe or as ="...".
    return plain_text(cell).removeprefix("=").strip("\"'“” ")


def _find_header(path: Path, lines: list[str]) -> tuple[int, str, list[str]]:
    for index, line in enumerate(lines[:_HEADER_SEARCH_LINES]):
        for delimiter in ",;\t|":
            cells = next(csv.reader([line[:10_000]], delimiter=delimiter, skipinitialspace=True))
            names = [_clean(cell).lower() for cell in cells]
            if set(COLUMNS) <= set(names):
                for column in COLUMNS:
                    if names.count(column) > 1:
                        raise InputError(f"{path}, line {index + 1}: two columns are {column!r}")
                return index, delimiter, names
    raise InputError(
        f"{path}: no header row with the columns {', '.join(COLUMNS)} was found in the first "
        f"{_HEADER_SEARCH_LINES} lines"
    )


def _rows(path: Path) -> Iterator[tuple[int, dict[str, str]]]:
    lines = read_text(path, MAX_BYTES).split("\n")
    header_index, delimiter, names = _find_header(path, lines)
    body = io.StringIO("\n".join(lines[header_index + 1 :]))
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True)
    try:
        for raw in reader:
            line = header_index + 1 + reader.line_num
            cells = [_clean(cell) for cell in raw]
            if not any(cells) or _COMMENT.match(cells[0]) or [c.lower() for c in cells] == names:
                continue
            if any(cells[len(names) :]):
                raise InputError(
                    f"{path}, line {line}: more cells than the header has columns. Separate "
                    "the channels of a path with spaces."
                )
            yield line, dict.fromkeys(COLUMNS, "") | dict(zip(names, cells, strict=False))
    except csv.Error as error:
        raise InputError(f"{path}, line {header_index + 1 + reader.line_num}: {error}") from error


def _parse_row(cells: dict[str, str], where: str) -> SignalPath:
    def integer(column: str, text: str) -> int:
        try:
            return parse_integer(text)
        except ValueError as error:
            cause = error if text else "the cell is empty"
            raise InputError(f"{where}, column {column}: {cause}") from error

    x, y, receiver = (integer(column, cells[column]) for column in COLUMNS[:3])
    if not 0 <= receiver < MAX_RECEIVERS:
        raise InputError(f"{where}: receiver {receiver} is not from 0 to {MAX_RECEIVERS - 1}")
    words = re.split(r"[\s;+]+|,(?!0{1,2}\b)", cells["channels"])
    channels = sorted({integer("channels", word) for word in words if word})
    if len(channels) > MAX_CHANNELS_PER_PATH or any(not 0 <= c < 100_000 for c in channels):
        raise InputError(
            f"{where}: a path takes up to {MAX_CHANNELS_PER_PATH} channels, each from 0 to "
            f"99999 and separated by spaces, not {cells['channels'][:40]!r}"
        )
    return SignalPath((x, y), receiver, tuple(channels))


def _require_separable(path: Path, wiring: Wiring, lines: dict[SignalPath, int]) -> None:
    """Closing one row's channels must put nothing else on its receiver."""
    for row, line in lines.items():
        if not row.channels and len(wiring.banks[row.receiver]) == 1:
            continue
        for other in wiring.connected(row.channels):
            if other != row and other.receiver == row.receiver:
                same = other.channels == row.channels
                cause = "one path is given to two elements" if same else "the paths overlap"
                raise InputError(
                    f"{path}, lines {min(line, lines[other])} and {max(line, lines[other])}: "
                    f"{cause}: {row}, and {other}. Give each its own channels."
                )
        if row.channels and (conflict := wiring.conflict(row.channels)):
            raise InputError(f"{path}, line {line}: {conflict}")
