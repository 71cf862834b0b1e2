"""Read a SigMF recording, ours or another tool's, as dwells."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from drivers.array.free_array import StoredGrid
from drivers.array.geometry import Direction, Element, Grid, name_elements
from drivers.array.wiring import SignalPath, Wiring
from drivers.dwell import MIN_DWELL_SAMPLES, Dwell, RadioState, Slot, same_carrier
from drivers.pilot.lock import Lock, Tone
from drivers.recording import EXTENSION_VERSION
from drivers.recording.dataset import read_dataset
from drivers.recording.schedules import Schedule, elements_and_slots
from drivers.recording.spatial import Point, Refreshes, as_stated
from drivers.support.errors import InputError
from drivers.support.numpy_types import Complexes
from drivers.support.quantities import Position

_Positive = Annotated[float, Field(gt=0)]
# The top code and the step of 12- and 16-bit converters, as files scale them.
_RAILS = [(2047, 1.0), (2047, 2.0**-11), (2047, 2.0**-15), (32767, 1.0), (32767, 2.0**-15)]
_KNOWN_EXTENSIONS = ("hil", "spatial", "antenna")


class _Keys(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, defer_build=True)


class _Segment(_Keys):
    start: int = Field(0, alias="core:sample_start", ge=0)
    frequency_hz: float | None = Field(None, alias="core:frequency", ge=1e7, le=1e12)
    time: datetime | None = Field(None, alias="core:datetime")
    elements: list[Position | None] | None = Field(None, alias="hil:elements")
    channels: list[tuple[int, ...] | None] | None = Field(None, alias="hil:channels")
    stage: str = Field("", alias="hil:stage")
    flags: tuple[str, ...] | None = Field(None, alias="hil:flags")
    schedule: int | None = Field(None, alias="hil:schedule", ge=0)
    offsets: dict[int, tuple[float, float]] | None = Field(None, alias="hil:receiver_offsets")
    geometry: list[Point] | None = Field(None, alias="spatial:element_geometry")
    calibration: dict[str, Any] | None = Field(None, alias="spatial:calibration")


class _Extension(_Keys):
    name: str
    version: str = ""
    optional: bool = True


class _FirstLock(_Keys):
    """Version 1.1.0 kept the first pilot's alone."""

    pilot: Tone | None = None
    strangers: tuple[Tone, ...] = ()


class _Lock(_Keys):
    name: str | None = None
    pilot: Tone | None = None
    interferers: tuple[Tone, ...] = ()


class Cycle(_Keys):
    """What a sequencer played while buffers were taken whose slots could not be placed."""

    states: Annotated[
        list[Annotated[tuple[SignalPath, ...], Field(min_length=1)]], Field(min_length=2)
    ]
    slots_us: Annotated[list[Annotated[int, Field(ge=20, le=32_767)]], Field(min_length=1)]


class _Global(_Keys):
    datatype: str = Field(alias="core:datatype")
    sample_rate_hz: _Positive | None = Field(None, alias="core:sample_rate")
    offset: int = Field(0, alias="core:offset")
    extensions: list[_Extension] | dict[str, str] = Field([], alias="core:extensions")
    source: Direction | None = Field(None, alias="hil:source")
    radio: RadioState | None = Field(None, alias="hil:radio")
    array: StoredGrid | None = Field(None, alias="hil:array")
    offsets: dict[int, tuple[float, float]] | None = Field(None, alias="hil:receiver_offsets")
    range_m: _Positive | None = Field(None, alias="hil:range_m")
    schedules: list[Schedule] = Field([], alias="hil:schedules")
    first_lock: _FirstLock = Field(_FirstLock(), alias="hil:heard_before")
    locks: list[_Lock] = Field([], alias="hil:locks")
    sources: dict[str, Direction] = Field({}, alias="hil:sources")
    cycle: Cycle | None = Field(None, alias="hil:unplaced")
    opened: dict[int, bool | None] | None = Field(None, alias="hil:opened")
    geometry: list[Point] | None = Field(None, alias="spatial:element_geometry")


class _Metadata(_Keys):
    overall: _Global = Field(alias="global")
    captures: list[_Segment]


@dataclass(frozen=True)
class Recording:
    """`metadata` is the whole global object; `grid` is the geometry it was recorded with.

    If it is `injected`, its dwells' offsets are the receivers' whole ones, from calibration
    segments. `buffers` are segments whose one channel follows a schedule, still to be joined into
    dwells. `locks` and `sources` are by pilot, and the lock of None is the first pilot's. A
    doctor's scan has `opened`: whether each switch that it doubted fell silent when opened.
    """

    path: Path
    dwells: tuple[Dwell, ...]
    radio: RadioState
    source: Direction | None
    grid: Grid | None
    receiver_offsets: Mapping[int, complex] | None
    range_m: float | None
    metadata: Mapping[str, Any]
    locks: Mapping[str | None, Lock]
    sources: Mapping[str, Direction]
    injected: bool = False
    buffers: tuple[Dwell, ...] = ()
    unplaced: Cycle | None = None
    opened: Mapping[int, bool | None] | None = None

    @property
    def paths(self) -> tuple[SignalPath, ...]:
        return tuple(sorted({path for dwell in self.dwells for path in dwell.paths}))

    @property
    def carriers_hz(self) -> list[float]:
        return sorted({dwell.carrier_hz or self.radio.carrier_hz for dwell in self.dwells})

    def without(self, unusable: Collection[SignalPath]) -> "Recording":
        """Less these paths, and less any dwell left with nothing to compare."""
        dwells = []
        for dwell in self.dwells:
            rows = [row for row, path in enumerate(dwell.paths) if path not in unusable]
            if len(rows) == len(dwell.paths) > 1:
                dwells.append(dwell)
            elif len(rows) > 1:
                paths = tuple(dwell.paths[row] for row in rows)
                dwells.append(
                    replace(dwell, paths=paths, samples=dwell.samples[rows], stepped=None)
                )
        if not dwells:
            raise InputError(f"{self.path}: no segment holds two usable elements at once")
        return replace(self, dwells=tuple(dwells))


def read_recording(
    path: str | Path,
    wiring: Wiring | None = None,
    carrier_hz: float | None = None,
    grid: Grid | None = None,
) -> Recording:
    """The rig's wiring and carrier stand in for what the file does not say.

    Positions that the file states are checked against its grid.
    """
    path = Path(path)
    raw, samples = read_dataset(path)
    try:
        metadata = _Metadata.model_validate(raw)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{path}: {'.'.join(map(str, first['loc']))}: {first['msg']}") from error
    overall, segments = metadata.overall, metadata.captures or [_Segment.model_validate({})]
    _require_known_version(path, overall)
    carriers = {s.frequency_hz for s in segments if s.frequency_hz} or {carrier_hz or 0.0}
    if not min(carriers):
        raise InputError(f"{path}: has no core:frequency. Add it, or a radio section to the rig.")
    # Segments that differ by no more than a synthesiser's rounding are on one carrier.
    distinct: list[float] = []
    for hz in sorted(carriers):
        distinct += [] if distinct and same_carrier(distinct[-1], hz) else [hz]
    if len(distinct) > 1 and not all(segment.frequency_hz for segment in segments):
        raise InputError(f"{path}: only some of its segments have a core:frequency. Give each one.")
    tunings: list[float | None] = []
    # Writers disagree on whether segment starts count from core:offset.
    origin = overall.offset if segments[0].start >= overall.offset else 0
    edges = [segment.start - origin for segment in segments] + [samples.shape[1]]
    dwells: list[Dwell] = []
    scheduled, refreshes = [], Refreshes()
    for index, segment in enumerate(segments):
        where = f"{path}: capture {index}"
        if not edges[index] <= edges[index + 1] <= edges[-1]:
            raise InputError(
                f"{where} runs from sample {edges[index]} to {edges[index + 1]} of {edges[-1]}: "
                "the recording is truncated or out of order"
            )
        block = samples[:, edges[index] : edges[index + 1]]
        if block.shape[1] < MIN_DWELL_SAMPLES:
            continue
        if segment.calibration is not None:
            refreshes.add(segment.calibration, block, segment.frequency_hz, len(dwells))
            continue
        integers, slots = "f" not in overall.datatype, None
        if segment.schedule is None:
            paths = _paths(segment, wiring, len(block), where)
            if grid and not overall.array and (stated := segment.geometry or overall.geometry):
                paths = as_stated(paths, stated, grid, where)
            block = block[[path.receiver for path in paths]]
        else:
            paths, slots = _scheduled_paths(segment, overall, wiring, block, where)
        dwell = _dwell(segment, paths, block, integers)
        if len(distinct) > 1:
            own_hz = max(hz for hz in distinct if hz <= (segment.frequency_hz or 0.0))
            dwell = replace(dwell, carrier_hz=own_hz, offsets=_complex(segment.offsets))
        if slots is None:
            dwells.append(dwell)
            tunings.append(segment.frequency_hz)
        else:
            scheduled.append(replace(dwell, stepped=(dwell.samples[0], slots)))
    if not dwells and not scheduled:
        raise InputError(
            f"{path}: has no signal, only calibration segments or ones under {MIN_DWELL_SAMPLES} "
            "samples"
        )
    dwells = [
        replace(dwell, offsets=refreshes.offsets_for(number, hz) or dwell.offsets)
        for number, (dwell, hz) in enumerate(zip(dwells, tunings, strict=True))
    ]
    radio = replace(
        overall.radio or RadioState(0.0),
        carrier_hz=(distinct[0] + distinct[-1]) / 2,
        sample_rate_hz=overall.sample_rate_hz,
    )
    return Recording(
        path,
        tuple(dwells),
        radio,
        overall.source,
        overall.array.grid(str(path)) if overall.array else None,
        _complex(overall.offsets),
        overall.range_m,
        raw["global"],
        {None: Lock(overall.first_lock.pilot, overall.first_lock.strangers)}
        | {own.name: Lock(own.pilot, own.interferers) for own in overall.locks},
        overall.sources,
        bool(refreshes.found),
        tuple(scheduled),
        overall.cycle,
        overall.opened,
    )


def start_time(path: Path) -> float | None:
    """When a recording begins, in Unix time. None if it does not say."""
    try:
        segments = _Metadata.model_validate(read_dataset(path)[0]).captures
    except ValidationError as error:
        raise InputError(f"{path}: {error.errors()[0]['msg']}") from error
    return next((_unix_time_s(own) for own in segments if own.time), None)


def _unix_time_s(segment: _Segment) -> float | None:
    when = segment.time
    return None if when is None else when.replace(tzinfo=when.tzinfo or UTC).timestamp()


def _complex(offsets: dict[int, tuple[float, float]] | None) -> dict[int, complex] | None:
    return {receiver: complex(*parts) for receiver, parts in offsets.items()} if offsets else None


def _require_known_version(path: Path, overall: _Global) -> None:
    for extension in overall.extensions if isinstance(overall.extensions, list) else ():
        major = extension.version.lstrip("v").partition(".")[0]
        if extension.name == "hil" and major not in ("", "0", EXTENSION_VERSION[0]):
            raise InputError(
                f"{path}: uses version {extension.version} of the hil extension. Upgrade hil."
            )
        if not extension.optional and extension.name not in _KNOWN_EXTENSIONS:
            raise InputError(
                f"{path}: requires the SigMF extension {extension.name!r}, which hil does not "
                "know. If the samples mean the same without it, mark it optional."
            )


def _scheduled_paths(
    segment: _Segment, overall: _Global, wiring: Wiring | None, block: Complexes, where: str
) -> tuple[list[SignalPath], tuple[Slot, ...]]:
    if len(block) != 1 or (segment.schedule or 0) >= len(overall.schedules):
        raise InputError(f"{where}: hil:schedule needs one channel, and a schedule of that number")
    elements, slots = elements_and_slots(
        overall.schedules[segment.schedule or 0], block.shape[1], where
    )
    routes = wiring.routes if wiring is not None and wiring.takes_turns else {}
    return [routes.get(element, (SignalPath(element, 0),))[0] for element in elements], slots


def _paths(segment: _Segment, wiring: Wiring | None, channels: int, where: str) -> list[SignalPath]:
    if segment.elements is None:
        paths = _fixed_paths(wiring, channels, where)
    else:
        paths = _listed_paths(segment, segment.elements, wiring, channels, where)
    elements = [path.element for path in paths]
    if len(set(elements)) < len(elements):
        twice = {element for element in elements if elements.count(element) > 1}
        raise InputError(f"{where} has {name_elements(twice)} on two channels")
    return paths


def _dwell(segment: _Segment, paths: list[SignalPath], block: Complexes, integers: bool) -> Dwell:
    samples = np.ascontiguousarray(block, dtype=np.complex64)
    flags = segment.flags
    if flags is None:
        flags = ("clipped",) if paths and _touches_rails(samples, integers) else ()
    return Dwell(tuple(paths), samples, segment.stage, _unix_time_s(segment), flags)


def _listed_paths(
    segment: _Segment,
    elements: list[Element | None],
    wiring: Wiring | None,
    channels: int,
    where: str,
) -> list[SignalPath]:
    routes = segment.channels or [None] * len(elements)
    if not len(elements) == len(routes) == channels:
        raise InputError(f"{where} lists {len(elements)} hil:elements for {channels} channels")
    paths = []
    for receiver, (element, route) in enumerate(zip(elements, routes, strict=True)):
        if element is not None:
            wired = wiring.routes.get(element, ()) if wiring and route is None else ()
            listed = SignalPath(element, receiver, tuple(sorted(route or ())))
            paths.append(next((path for path in wired if path.receiver == receiver), listed))
    return paths


def _fixed_paths(wiring: Wiring | None, channels: int, where: str) -> list[SignalPath]:
    if wiring is None or any(len(bank) > 1 for bank in wiring.banks.values()):
        raise InputError(
            f"{where} has no hil:elements, so the rig's wiring must say which element is on each "
            "channel: one element per receiver, the receiver being the channel's number."
        )
    if channels <= max(wiring.banks):
        raise InputError(
            f"{where} has {channels} channels, but the wiring uses receiver {max(wiring.banks)}"
        )
    return sorted({path.receiver: path for path in wiring.paths}.values(), key=lambda p: p.receiver)


def _touches_rails(samples: Complexes, integers: bool) -> bool:
    """Floats have no set full scale, so there both rails must show."""
    parts = samples.view(np.float32)
    high, low = float(parts.max()), float(parts.min())
    for top, step in _RAILS:
        hits = (high == top * step) + (low == -(top + 1) * step)
        if hits >= 2 - integers and max(high, -low) <= (top + 1) * step:
            return True
    return False
