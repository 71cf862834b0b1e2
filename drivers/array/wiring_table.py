"""The wiring table as a file."""

import re
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

from drivers.array.geometry import Element, Grid, name_elements
from drivers.array.spreadsheet import table_rows
from drivers.array.wiring import MAX_RECEIVERS, PORTS_PER_SWITCH, PoleFinder, SignalPath, Wiring
from drivers.support.errors import InputError
from drivers.support.quantities import parse_integer

MAX_PATHS = 32_768
MAX_CHANNELS_PER_PATH = 16
_USUAL_MOST_CHANNEL = 99_999  # a longer number is likely two with no space between


def read_wiring(
    path: Path, grid: Grid, poles_of: PoleFinder = lambda channels: (), sequenced: bool = False
) -> Wiring:
    """Read and check a table. Rows of disabled elements become spare paths."""
    lines: dict[SignalPath, int] = {}
    rows = list(islice(table_rows(path, _columns(grid.reference)), MAX_PATHS + 1))
    most_channel = max(_USUAL_MOST_CHANNEL, PORTS_PER_SWITCH * len(rows))
    for line, cells in rows:
        where = f"{path}, line {line}"
        signal_path = _parse_row(cells, where, most_channel)
        grid.require_on_grid(signal_path.element, where)
        if signal_path in lines:
            raise InputError(f"{where}: repeats line {lines[signal_path]}. Delete one of them.")
        lines[signal_path] = line
        if len(lines) > MAX_PATHS:
            raise InputError(f"{where}: the table is over the limit of {MAX_PATHS:,} paths")
    wiring = Wiring(tuple(sorted(lines)), sequenced=sequenced, grid=grid).with_poles(poles_of)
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


def format_wiring(paths: Sequence[SignalPath]) -> str:
    rows = [
        ",".join(map(str, [*path.element, path.receiver, " ".join(map(str, path.channels))]))
        for path in paths
    ]
    return "\n".join([",".join(_columns(paths[0].element)), *rows, ""])


def _columns(element: Element) -> tuple[str, ...]:
    return (*(("x", "y") if len(element) == 2 else ("element",)), "receiver", "channels")


def _parse_row(cells: dict[str, str], where: str, most_channel: int) -> SignalPath:
    def integer(column: str, text: str) -> int:
        try:
            return parse_integer(text)
        except ValueError as error:
            cause = error if text else "the cell is empty"
            raise InputError(f"{where}, column {column}: {cause}") from error

    *element, receiver = (integer(name, text) for name, text in cells.items() if name != "channels")
    if not 0 <= receiver < MAX_RECEIVERS:
        raise InputError(f"{where}: receiver {receiver} is not from 0 to {MAX_RECEIVERS - 1}")
    words = re.split(r"[\s;+]+|,(?!0{1,2}\b)", cells["channels"])
    channels = sorted({integer("channels", word) for word in words if word})
    if len(channels) > MAX_CHANNELS_PER_PATH or any(not 0 <= c <= most_channel for c in channels):
        raise InputError(
            f"{where}: a path takes up to {MAX_CHANNELS_PER_PATH} channels, each from 0 to "
            f"{most_channel} and separated by spaces, not {cells['channels'][:40]!r}"
        )
    return SignalPath(tuple(element), receiver, tuple(channels))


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
