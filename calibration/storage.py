"""A table as versioned JSON."""

import cmath
import json
import math
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, ValidationError

from calibration.table import PathGain, Point, Receivers, Table
from drivers.array.antennas import Antennas, Coupling, Patterns
from drivers.array.free_array import FreeArray, StoredGrid
from drivers.array.geometry import Direction, Grid
from drivers.array.wiring import SignalPath
from drivers.dwell import RadioState
from drivers.support.errors import InputError
from drivers.support.files import read_text, write_atomically
from drivers.support.quantities import Position

FORMAT = "hil-calibration"
VERSIONS = (1, 2, 3)  # a table is written in the first that can hold it
MAX_DIRECTIONS = 8192
MAX_BYTES = 256 << 20
_Positive = Annotated[float, Field(gt=0)]
_Cosine = Annotated[float, Field(ge=-1, le=1)]


class _Stored(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, defer_build=True)


class _Path(_Stored):
    element: Position
    receiver: int
    channels: tuple[int, ...]
    gain_db: Annotated[float, Field(ge=-200, le=200)]
    phase_deg: float
    uncertainty_deg: Annotated[float, Field(ge=0, le=180)]
    dead: bool = False
    delay_ns: float | None = None


class _HeldOut(_Stored):
    source: Direction
    error_deg: Annotated[float, Field(ge=0, le=180)]


class _Coupling(_Stored):
    elements: list[Position]
    matrix: list[list[tuple[float, float]]]


class _Response(_Stored):
    elements: list[Position]
    cosines: Annotated[
        list[tuple[_Cosine, _Cosine]], Field(min_length=1, max_length=MAX_DIRECTIONS)
    ]
    departures: list[list[Annotated[float, Field(ge=-1e6, le=1e6)]]]
    width: Annotated[float, Field(ge=1e-3, le=100)]
    ridge: Annotated[float, Field(ge=1e-9, le=1e6)]
    scale: Annotated[float, Field(gt=0, le=1e12)]
    radius_deg: Annotated[float, Field(ge=0, le=1e12)]


class _Point(_Stored):
    carrier_hz: _Positive
    routine: str
    receivers: Receivers
    time: AwareDatetime | None
    temperature_c: float | None
    paths: Annotated[list[_Path], Field(min_length=2)]
    held_out: list[_HeldOut] = []
    held_out_rms_deg: dict[str, float] = {}
    coupling: _Coupling | None = None
    response: _Response | None = None


class _Radio(_Stored):
    sample_rate_hz: _Positive | None
    bandwidth_hz: _Positive | None
    gains_db: tuple[float, ...] | None
    serial: str | None


class _File(_Stored):
    format: Literal["hil-calibration"]
    version: Literal[1, 2, 3]
    geometry: StoredGrid
    radio: _Radio
    points: Annotated[list[_Point], Field(min_length=1)]


def table_to_json(table: Table) -> dict[str, Any]:
    is_wider = isinstance(table.grid, FreeArray) or any(point.coupling for point in table.points)
    return {
        "format": FORMAT,
        "version": 3 if any(point.model == "response" for point in table.points) else 1 + is_wider,
        "geometry": table.grid.to_json(),
        "radio": {name: getattr(table.radio, name) for name in _Radio.model_fields},
        "points": [_point_to_json(point) for point in table.points],
    }


def _point_to_json(point: Point) -> dict[str, Any]:
    when = None if point.unix_time_s is None else datetime.fromtimestamp(point.unix_time_s, UTC)
    held_out = [
        {"source": source.to_json(), "error_deg": error} for source, error in point.held_out
    ]
    coupling = point.coupling and {
        "elements": point.coupling.elements,
        "matrix": [[[entry.real, entry.imag] for entry in row] for row in point.coupling.entries],
    }
    extras: dict[str, Any] = {
        "held_out": held_out,
        "held_out_rms_deg": dict(point.contest),
        "coupling": coupling,
    }
    if isinstance(own := point.antennas, Patterns):
        extras["response"] = {
            "elements": own.elements,
            **{name: getattr(own, name) for name in ("width", "ridge", "scale", "radius_deg")},
            "cosines": own.cosines.tolist(),
            "departures": np.ascontiguousarray(own.departures).view(float).tolist(),
        }
    return {
        "carrier_hz": point.carrier_hz,
        "routine": point.routine,
        "receivers": point.receivers,
        "time": when and when.isoformat(timespec="seconds"),
        "temperature_c": point.temperature_c,
        "paths": [
            {
                **path._asdict(),
                "gain_db": 20.0 * math.log10(max(abs(entry.gain), 1e-10)),
                "phase_deg": math.degrees(cmath.phase(entry.gain)),
                "uncertainty_deg": min(180.0, math.degrees(entry.uncertainty_rad)),
                "dead": entry.dead,
                "delay_ns": None if entry.delay_s is None else entry.delay_s * 1e9,
            }
            for path, entry in sorted(point.gains.items())
        ],
        # Left out when empty, since a campaign knows its table by this content.
        **{key: value for key, value in extras.items() if value},
    }


def table_from_json(content: Any, where: str) -> Table:
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(f"{where}: is not a calibration table. Make one with `hil calibrate`.")
    if (version := content.get("version")) not in VERSIONS:
        newer = isinstance(version, int) and version > VERSIONS[-1]
        raise InputError(
            f"{where}: has format version {version!r}, and this hil reads versions 1 to 3. "
            + ("Upgrade hil." if newer else "Write it as a plain number, with no quotes.")
        )
    try:
        stored = _File.model_validate(content)
    except ValidationError as error:
        first = error.errors()[0]
        key = ".".join(map(str, first["loc"]))
        raise InputError(f"{where}: {key}: {first['msg']}. Calibrate again.") from error
    grid = stored.geometry.grid(where)
    points = sorted((_point(p, grid, where) for p in stored.points), key=lambda p: p.carrier_hz)
    if any(set(point.gains) != set(points[0].gains) for point in points):
        raise InputError(f"{where}: its carriers list different paths. Calibrate again.")
    return Table(grid, RadioState(points[0].carrier_hz, **stored.radio.model_dump()), tuple(points))


def _point(stored: _Point, grid: Grid, where: str) -> Point:
    gains = {}
    for row in stored.paths:
        grid.require_on_grid(row.element, where)
        path = SignalPath(row.element, row.receiver, tuple(sorted(row.channels)))
        if path in gains:
            raise InputError(f"{where}: lists the path {path} twice. Calibrate again.")
        gains[path] = PathGain(
            cmath.rect(math.pow(10.0, row.gain_db / 20.0), math.radians(row.phase_deg)),
            math.radians(row.uncertainty_deg),
            row.dead,
            None if row.delay_ns is None else row.delay_ns * 1e-9,
        )
    when = None if stored.time is None else stored.time.timestamp()
    held_out = tuple((entry.source, entry.error_deg) for entry in stored.held_out)
    return Point(
        stored.carrier_hz,
        gains,
        stored.routine,
        stored.receivers,
        when,
        stored.temperature_c,
        held_out,
        _antennas(stored, gains, grid, where),
        tuple(stored.held_out_rms_deg.items()),
    )


def _antennas(
    point: _Point, gains: dict[SignalPath, PathGain], grid: Grid, where: str
) -> Antennas | None:
    if (stored := point.response or point.coupling) is None:
        return None
    for element in (elements := tuple(stored.elements)):
        grid.require_on_grid(element, where)
    lacks = {path.element for path, entry in gains.items() if not entry.dead} - set(elements)
    if isinstance(stored, _Coupling):
        if lacks or {len(stored.matrix), *map(len, stored.matrix)} != {len(elements)}:
            raise InputError(f"{where}: its coupling needs a row and a column for every element")
        return Coupling(elements, tuple(tuple(complex(*z) for z in row) for row in stored.matrix))
    rows = stored.departures
    if lacks or len(rows) != len(stored.cosines) or set(map(len, rows)) != {2 * len(elements)}:
        raise InputError(f"{where}: its response needs every element's value in every direction")
    numbers = stored.width, stored.ridge, stored.scale, stored.radius_deg
    return Patterns(elements, np.array(stored.cosines), np.array(rows).view(complex), *numbers)


def load_table(path: str | Path) -> Table:
    """Read a calibration table of any released version."""
    path = Path(path)
    if not path.exists():
        raise InputError(
            f"{path}: there is no such calibration table. Make it with `hil calibrate RIG --source "
            f"AZ,POLAR -o {path}`, or choose `none` to run uncalibrated."
        )
    try:
        content = json.loads(read_text(path, MAX_BYTES))
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path}: is not a calibration table: the JSON is broken: {error}"
        ) from error
    return table_from_json(content, str(path))


def require_replaceable(path: Path) -> None:
    """Only a table may be written over: a slip of the hand must not destroy a rig file."""
    if path.exists() and (text := read_text(path, MAX_BYTES)) and FORMAT not in text[:200]:
        raise InputError(f"{path}: exists and is not a calibration table. Choose another name.")


def previous_path(path: Path) -> Path:
    return path.with_name(f"{path.stem}.previous{path.suffix}")


def save_table(table: Table, path: str | Path) -> None:
    """Write atomically. A table already there is kept beside it as NAME.previous.json."""
    path = Path(path)
    require_replaceable(path)
    content = table_to_json(table)
    table_from_json(content, str(path))  # never store what could not be read back
    if path.exists():
        write_atomically(previous_path(path), path.read_bytes())
    write_atomically(path, json.dumps(content, indent=1) + "\n")
