"""A trial's row, the journal that rows are saved to, and the CSV made from them."""

import csv
import io
import json
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Self

from filelock import FileLock, Timeout

from drivers.array.geometry import Direction, name_elements
from drivers.support import journal
from drivers.support.errors import InputError
from drivers.support.files import make_folder, read_text, write_atomically, write_failure
from hil.control.acquisition import Acquisition
from hil.experiments.campaign.plan import Trial
from hil.selection.cache import digest

Row = dict[str, Any]
FORMAT, VERSION = "hil-campaign", 1
_BEARING = ("azimuth_deg", "polar_deg", "sigma_deg", "bound_deg", "snr_db", "flags")
_FRESH_NOISE = {"noise": "fresh at each SNR"}
_PARTS_FILE, _MOST_PARTS_BYTES = "conditions.json", 1 << 20
_COUNTS = ("dwells", "switch_operations")
TIMES = ("selection_ms", "switch_ms", "capture_ms", "estimate_ms")
_OF_A_LINE = ("line_angle_deg", "source_line_angle_deg")
_ADDED = ("radius95_deg", "pilot", "swept", "content", *_OF_A_LINE)  # an older journal lacks these
COLUMNS = (
    *("campaign", "trial", "method", "count", "estimator", "samples", "repeat", "recording"),
    *("source_azimuth_deg", "source_polar_deg", "source_range_m", "status", *_BEARING),
    *("azimuth_error_deg", "error_deg", "preliminary_elements", "main_elements", *_COUNTS, *TIMES),
    *_ADDED,
)


def row_for(trial: Trial, source: Direction | None, found: Acquisition | None) -> Row:
    """Nothing `found` means that there was no signal."""
    acquisition = found and found.each()[trial.pilot]
    row: Row = dict.fromkeys(COLUMNS[1:])
    row |= {
        "trial": trial.key,
        **asdict(trial.variant),
        "repeat": trial.repeat,
        "status": "no_signal",
        "pilot": trial.pilot,
    }
    row["recording"] = trial.scene if isinstance(trial.scene, str) else None
    if source is not None:
        row |= {f"source_{name}": value for name, value in asdict(source).items()}
    if acquisition is not None:
        acquisition = replace(acquisition, source=source)
        result = acquisition.to_json()
        row |= {name: result[name] for name in (*_BEARING, *_COUNTS, "radius95_deg")}
        row |= {f"{stage}_elements": result[stage]["elements"] for stage in ("preliminary", "main")}
        row |= {
            "status": "ok",
            "azimuth_error_deg": acquisition.azimuth_error_deg,
            "error_deg": acquisition.error_deg,
        }
        if (bearing := acquisition.bearing).line_angle_deg is not None:
            row |= {
                "line_angle_deg": bearing.line_angle_deg,
                "source_line_angle_deg": source and bearing.line_angle_of_deg(source),
                "azimuth_error_deg": None,
                "sigma_deg": bearing.polar_sigma_deg,
                "bound_deg": bearing.bound_deg,
            }
        for name in TIMES:
            step = name.removesuffix("_ms")
            row[name] = sum(ms for key, ms in acquisition.timing_ms.items() if key.endswith(step))
    return row


def _leaves(sections: dict[str, Any], above: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in sections.items():
        if isinstance(value, dict) and key != "calibration":
            yield from _leaves(value, f"{above}{key}.")
        else:
            yield above + key, value


class Journal:
    """The trials done so far. Without `has_fresh_noise`, all SNRs of a sweep share their noise."""

    def __init__(self, folder: Path, conditions: list[Any]) -> None:
        settings, backend, seed = conditions
        self._parts = {
            key: digest(value)[:16]
            for key, value in _leaves(settings | {"backend": backend, "seed": seed})
        }
        self.rows: dict[str, Row] = {}
        self._path = folder / "trials.jsonl"
        self._header = {"format": FORMAT, "version": VERSION, "conditions": digest(conditions)}
        self.has_fresh_noise = True
        self._held = ExitStack()

    def __enter__(self) -> Self:
        folder = self._path.parent
        make_folder(folder)
        with ExitStack() as held:
            try:
                held.enter_context(FileLock(folder / ".lock", timeout=0))
                if not self._path.exists():
                    if others := [
                        entry.name
                        for entry in folder.iterdir()
                        if entry.name in ("results.csv", "report.html")
                    ]:
                        raise InputError(
                            f"{folder}: already holds {others[0]} from elsewhere. Choose another "
                            "folder."
                        )
                    write_atomically(self._path, json.dumps(self._header | _FRESH_NOISE) + "\n")
                rows = journal.entries(self._path, self._check, _complete)
                self.rows = {row["trial"]: row for row in rows}
                write_atomically(folder / _PARTS_FILE, json.dumps(self._parts))
            except Timeout as error:
                raise InputError(
                    f"{folder}: another campaign is writing here. Wait for it."
                ) from error
            except OSError as error:
                raise write_failure(self._path, error) from error
            self._held = held.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._held.close()

    def add(self, rows: Sequence[Row]) -> None:
        journal.append(self._path, rows)
        self.rows.update((row["trial"], row) for row in rows)

    def _changes(self) -> str:
        """A folder from before these were kept cannot say."""
        with suppress(ValueError, TypeError, AttributeError):
            then = json.loads(read_text(self._path.with_name(_PARTS_FILE), _MOST_PARTS_BYTES))
            if keys := sorted(
                k for k in {*then, *self._parts} if then.get(k) != self._parts.get(k)
            ):
                return f": {', '.join(keys)} changed"
        return ""

    def _check(self, header: object) -> None:
        self.has_fresh_noise = header == self._header | _FRESH_NOISE
        if not self.has_fresh_noise and header != self._header:
            raise InputError(
                f"{self._path.parent}: holds trials of another rig, calibration, backend, seed "
                f"or format version{self._changes()}. Restore those to resume, or choose "
                "another folder with -o."
            )


def _complete(entry: Row) -> Row:
    entry = dict.fromkeys(_ADDED) | entry
    return {name: entry[name] for name in COLUMNS[1:]}


def format_csv(title: str, rows: Sequence[Row]) -> str:
    stream = io.StringIO()
    writer = csv.writer(stream)
    keys = list(json.loads(rows[0]["swept"] or "{}")) if rows else []
    writer.writerow([*COLUMNS, *keys])
    for row in rows:
        cells = {**row, "campaign": title, "flags": " ".join(row["flags"] or ())}
        for name in ("preliminary_elements", "main_elements"):
            cells[name] = name_elements(row[name] or (), len(row[name] or ()))
        cells |= json.loads(row["swept"] or "{}")
        writer.writerow(_inert(cells[name]) for name in (*COLUMNS, *keys))
    return stream.getvalue()


def _inert(cell: object) -> object:
    """A spreadsheet would run text that starts like a formula."""
    if isinstance(cell, str) and (
        cell.lstrip().startswith(tuple("=+-@")) or cell.startswith(("\t", "\r"))
    ):
        return f"'{cell}"
    return cell
