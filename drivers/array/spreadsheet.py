"""A table with named columns, read as spreadsheets save it: CSV in any dialect, or .xlsx."""

import csv
import difflib
import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

from drivers.support.errors import InputError
from drivers.support.files import read_text, require_readable
from drivers.support.quantities import plain_text

MAX_BYTES = 4 << 20
_MOST_UNPACKED_BYTES = 64 << 20
_MOST_ROWS, _MOST_COLUMNS = 100_000, 64
_HEADER_SEARCH_LINES = 100
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}\s*(?:mm)?")
_COMMENT = re.compile(r"#(?!N/A$|NV$|[A-Z/0]+[!?]$|#+$)")  # but not a spreadsheet's #REF!


def table_rows(
    path: Path, columns: Sequence[str], optional: Sequence[str] = (), decimals: Sequence[str] = ()
) -> Iterator[tuple[int, dict[str, str]]]:
    """Each row's line number and cells. Other columns than these are passed over.

    In the columns of `decimals`, a decimal comma becomes a point.
    """
    text = _sheet_as_csv(path) if path.suffix.lower() == ".xlsx" else read_text(path, MAX_BYTES)
    lines = text.split("\n")
    header_index, delimiter, names = _find_header(path, lines, columns)
    body = io.StringIO("\n".join(lines[header_index + 1 :]))
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True)
    marks: set[str] = set()
    try:
        for raw in reader:
            line = header_index + 1 + reader.line_num
            cells = [_clean(cell) for cell in raw]
            if not any(cells) or _COMMENT.match(cells[0]) or [c.lower() for c in cells] == names:
                continue
            if any(cells[len(names) :]):
                raise InputError(
                    f"{path}, line {line}: more cells than the header has columns. Separate "
                    "the channels of a path with spaces, and write decimals with a point."
                )
            found = dict(zip(names, cells, strict=False))
            for name in set(decimals) & set(found):
                found[name] = _with_a_point(found[name], delimiter, marks)
                if len(marks) > 1:
                    raise InputError(
                        f"{path}, line {line}: the table has decimal commas, and also a point that "
                        "may separate thousands. Write every number in the same way."
                    )
            yield line, {name: found.get(name, "") for name in (*columns, *optional)}
    except csv.Error as error:
        raise InputError(f"{path}, line {header_index + 1 + reader.line_num}: {error}") from error


def _with_a_point(cell: str, delimiter: str, marks: set[str]) -> str:
    """Semicolons go with decimal commas. In any other table, 1,234 could be thousands."""
    if grouped := _GROUPED.fullmatch(cell):
        if grouped[1] == ".":
            marks.add(".")
        if grouped[1] == "." or delimiter != ";":
            return cell
    if cell.count(",") == 1 and "." not in cell:
        marks.add(",")
        return cell.replace(",", ".")
    return cell


def _clean(cell: str) -> str:
    # Spreadsheets mark text cells with a leading apostrophe or as ="...".
    return plain_text(cell).removeprefix("=").strip("\"'“” ")


def _find_header(
    path: Path, lines: list[str], columns: Sequence[str]
) -> tuple[int, str, list[str]]:
    nearest: tuple[float, int, list[str]] = (0.0, 0, [])
    for index, line in enumerate(lines[:_HEADER_SEARCH_LINES]):
        for delimiter in ",;\t|":
            cells = next(csv.reader([line[:10_000]], delimiter=delimiter, skipinitialspace=True))
            names = [_clean(cell).lower() for cell in cells]
            if set(columns) <= set(names):
                for column in columns:
                    if names.count(column) > 1:
                        raise InputError(f"{path}, line {index + 1}: two columns are {column!r}")
                return index, delimiter, names
            alike = sum(bool(_near(column, names)) for column in columns)
            nearest = max(nearest, (alike, -index, names))
    cause = f"{path}: no header row with the columns {', '.join(columns)} was found"
    alike_count, index, names = nearest
    if 2 * alike_count < len(columns):
        raise InputError(f"{cause} in the first {_HEADER_SEARCH_LINES} lines")
    spare = [name for name in names if name not in columns]
    faults = [
        f"{near!r} where {column!r} is needed"
        if (near := _near(column, spare))
        else f"no {column!r}"
        for column in columns
        if column not in names
    ]
    raise InputError(f"{cause}. Line {1 - index} comes nearest, but has {' and '.join(faults)}.")


def _near(column: str, names: Sequence[str]) -> str | None:
    short = [name[:40] for name in names[:_MOST_COLUMNS]]
    begun = (name for name in short if re.match(rf"{column.partition('_')[0]}($|[\W_])", name))
    return next(iter(difflib.get_close_matches(column, short, 1, 0.7)), next(begun, None))


def _sheet_as_csv(path: Path) -> str:
    """The first sheet, with each formula's last result."""
    try:
        import openpyxl
    except ImportError as error:
        raise InputError(f"{path}: reading .xlsx needs openpyxl: pip install openpyxl") from error
    require_readable(path, MAX_BYTES)
    text = io.StringIO()
    try:
        with zipfile.ZipFile(path) as bundle:
            if sum(member.file_size for member in bundle.infolist()) > _MOST_UNPACKED_BYTES:
                raise ValueError(f"it unpacks to over {_MOST_UNPACKED_BYTES:,} bytes")
        with warnings.catch_warnings(), path.open("rb") as file:
            warnings.simplefilter("ignore")
            sheet = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets[0]
            sheet.reset_dimensions()  # some writers state them wrongly
            rows = sheet.iter_rows(max_col=_MOST_COLUMNS, values_only=True)
            csv.writer(text, lineterminator="\n").writerows(map(_cells, islice(rows, _MOST_ROWS)))
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(f"{path}: is not a readable .xlsx workbook: {error}") from error
    return text.getvalue()


def _cells(row: Sequence[object]) -> list[str]:
    # A stored number is not ambiguous, as 1.125 would be in text.
    return [
        f"{cell:.15e}"
        if isinstance(cell, float)
        else " ".join(str("" if cell is None else cell).split())
        for cell in row
    ]
