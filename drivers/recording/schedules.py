"""Segments whose one channel follows a schedule of antennas."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from drivers.array.geometry import Element
from drivers.dwell import Dwell, RadioState
from drivers.pilot.running_phase import RunningPhase, Slot, choose_branches
from drivers.pilot.waveform import Pilot
from drivers.stepped import band_of, holds_a_tone, joined
from drivers.support.errors import InputError, NoSignalError
from drivers.support.quantities import Position

Schedule = list[tuple[int, int, Position | None]]
# A tone's phase wanders, so a longer segment is joined a stretch at a time.
_STRETCH_S, _STRETCH_SLOTS = 5e-3, 256
_STRETCH_VISITS = 2


@dataclass(frozen=True)
class Scheduled:
    """`dwell` has the schedule's paths, and for samples the segment's one channel."""

    dwell: Dwell
    slots: tuple[Slot, ...]


def elements_and_slots(
    schedule: Schedule, length: int, where: str
) -> tuple[list[Element], tuple[Slot, ...]]:
    elements = sorted({element for _, _, element in schedule if element is not None})
    if len(elements) < 2:
        raise InputError(f"{where}: its schedule names fewer than two elements")
    ordered, end = sorted(schedule, key=lambda slot: slot[0]), 0
    for first, samples, _ in ordered:
        if first < end or samples < 1 or first + samples > length:
            raise InputError(
                f"{where}: the slot of {samples} samples at {first} overlaps another, is empty, or "
                f"lies outside the segment's {length} samples"
            )
        end = first + samples
    if sum(samples for _, samples, _ in schedule) == len({element for *_, element in schedule}):
        raise InputError(
            f"{where}: its schedule has one sample of each antenna, so nothing gives the tone's "
            "frequency. Add a longer slot, or visit an antenna twice."
        )
    rows = {element: row for row, element in enumerate(elements)}
    return elements, tuple(
        Slot(first, samples, None if e is None else rows[e]) for first, samples, e in ordered
    )


def joined_dwells(
    segments: Sequence[Scheduled], pilot: Pilot, radio: RadioState, where: str
) -> list[Dwell]:
    """A long segment is a dwell. Packets, with a few samples per antenna, make one per carrier."""
    if pilot.kind != "tone" or radio.sample_rate_hz is None:
        raise InputError(
            f"{where}: one switched channel needs a pilot of kind tone, and core:sample_rate"
        )
    band, rate_hz = band_of(pilot, radio), radio.sample_rate_hz
    buffers = [own for segment in segments for own in _stretches(segment, rate_hz)]
    phases = [RunningPhase(own.dwell.samples[0], own.slots, band) for own in buffers]
    chosen = choose_branches(phases)
    if packets := [(p, cycles) for p, cycles in zip(phases, chosen, strict=True) if p.is_packet]:
        _require_the_pilot(packets, rate_hz)
    dwells = [
        dwell
        for own, phase, cycles in zip(buffers, phases, chosen, strict=True)
        if (dwell := joined(own.dwell, own.slots, phase, cycles))
    ]
    if 2 * len(dwells) < len(buffers):
        raise NoSignalError(
            "its slots fit several frequencies of the tone alike, and each would give another "
            "direction. Narrow pilot.search_hz, or record one longer slot or unevenly spaced "
            "visits."
        )
    alike: dict[object, list[Dwell]] = {}
    for number, dwell in enumerate(dwells):
        key = (dwell.carrier_hz, dwell.paths, dwell.stage) if dwell.demodulated else number
        alike.setdefault(key, []).append(dwell)
    return [replace(own[0], samples=np.hstack([d.samples for d in own])) for own in alike.values()]


def _require_the_pilot(
    packets: Sequence[tuple[RunningPhase, float | None]], rate_hz: float
) -> None:
    """A packet is too short to prove it, so they do that together."""
    strays = [c for phase, c in packets if c is not None and not phase.is_inside(c)]
    if not holds_a_tone([phase for phase, _ in packets]):
        problem = "no steady tone runs through the slots of its schedules"
    elif 2 * len(strays) > sum(cycles is not None for _, cycles in packets):
        problem = f"its tone is at {np.median(strays) * rate_hz / 1e3:+.0f} kHz, outside the search"
    else:
        return
    raise NoSignalError(
        f"{problem}. Check pilot.offset_hz and pilot.search_hz; if I and Q are swapped, the offset "
        "has the other sign."
    )


def _stretches(segment: Scheduled, rate_hz: float) -> list[Scheduled]:
    """Each visits every element often enough to give the tone's frequency."""
    runs: list[list[Slot]] = [[]]
    wanted = Counter(dict.fromkeys(range(len(segment.dwell.paths)), _STRETCH_VISITS))
    visits: Counter[int | None] = Counter()
    for slot in segment.slots:
        (run := runs[-1]).append(slot)
        visits[slot.row] += 1
        is_long = len(run) >= _STRETCH_SLOTS or slot.first - run[0].first >= _STRETCH_S * rate_hz
        if is_long and visits >= wanted:
            runs.append([])
            visits.clear()
    runs[-2:] = [[slot for run in runs[-2:] for slot in run]]  # what is left joins the last
    starts = [0, *(run[0].first for run in runs[1:])]
    parts = np.split(segment.dwell.samples, starts[1:], axis=1)
    return [
        Scheduled(
            replace(segment.dwell, samples=part),
            tuple(slot._replace(first=slot.first - start) for slot in run),
        )
        for run, start, part in zip(runs, starts, parts, strict=True)
    ]
