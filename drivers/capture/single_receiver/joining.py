"""Join one receiver's buffers, live or recorded, or say why they cannot be joined."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from drivers.capture.single_receiver.running_phase import RunningPhase
from drivers.capture.single_receiver.stretch import SCHEDULE_MISFIT, Stretch
from drivers.dwell import Dwell, RadioState, Slot
from drivers.pilot.cfar import TEST_RARITY, noise_ceiling
from drivers.pilot.tones import Band, wrapped
from drivers.pilot.waveform import Pilot
from drivers.support.errors import InputError, NoSignalError

MODULATED = (
    "the signal in the pilot's band is modulated, or another lies within a few kHz of it: its "
    "phase or level changes between an antenna's visits. One receiver needs a bare carrier. Turn "
    "the source's modulation off, or use two receivers."
)
# A tone's phase wanders, so a longer buffer is joined a stretch at a time.
_STRETCH_S, _STRETCH_SLOTS = 5e-3, 256
_STRETCH_VISITS = 2
_VOTERS = 64  # the stretches nearest in time, whose tone has had little time to drift
# A packet's tone is still settling in its first slot: by up to 1.2 kHz on real Bluetooth chips.
_DRIFT_HZ = 1250.0


def joined(buffers: Sequence[Dwell], pilot: Pilot, radio: RadioState) -> list[Dwell]:
    """Each buffer has its one channel and its slots in `stepped`, and they are in order of time.

    A long stretch gives a dwell. Packets, with a few samples per antenna, give one per carrier.
    """
    if pilot.kind != "tone" or radio.sample_rate_hz is None:
        raise InputError("one switched channel needs a pilot of kind tone, and core:sample_rate")
    band, rate_hz = pilot.band(radio), radio.sample_rate_hz
    stretches = [own for buffer in buffers for own in _stretches(buffer, band, rate_hz)]
    dwells: list[Dwell] = []
    packets = []
    for number, stretch in enumerate(stretches):
        first = max(0, min(number - _VOTERS // 2, len(stretches) - _VOTERS))
        others = [
            p for s in stretches[first : first + _VOTERS] if s is not stretch for p in s.phases
        ]
        dwells += filter(None, [stretch.dwell(others)])
        packets += [(phase, phase.chosen(others)) for phase in stretch.phases if phase.is_packet]
    if packets:
        _require_the_pilot(packets, band, rate_hz)
    unsteady = sum(stretch.is_modulated for stretch in stretches)
    if 2 * len(dwells) < len(stretches):
        raise NoSignalError(
            MODULATED
            if 2 * unsteady > len(stretches) - len(dwells)
            else "its slots fit several frequencies of the tone alike, and each would give another "
            "direction. Narrow pilot.search_hz, or record one longer slot or unevenly spaced "
            "visits."
        )
    # Lost samples break one stretch, and may shift the schedule of all that follow.
    is_broken = (unsteady and len(dwells) < len(stretches)) or _is_mistimed(packets, rate_hz)
    alike: dict[object, list[Dwell]] = {}
    for number, dwell in enumerate(dwells):
        key = (dwell.carrier_hz, dwell.paths, dwell.stage) if dwell.demodulated else number
        alike.setdefault(key, []).append(dwell)
    return [
        replace(
            own[0],
            samples=np.hstack([dwell.samples for dwell in own]),
            flags=own[0].flags + (SCHEDULE_MISFIT,) * bool(is_broken),
        )
        for own in alike.values()
    ]


def _require_the_pilot(
    packets: Sequence[tuple[RunningPhase, float | None]], band: Band, rate_hz: float
) -> None:
    """A packet is too short to prove it, so they do that together."""
    strays = [wrapped(c) for _, c in packets if c is not None and not band.holds(c)]
    if sum(phase.evidence for phase, _ in packets) < noise_ceiling(len(packets)):
        problem = "no steady tone runs through the slots of its schedules"
    elif 2 * len(strays) > sum(cycles is not None for _, cycles in packets):
        problem = f"its tone is at {np.median(strays) * rate_hz / 1e3:+.0f} kHz, outside the search"
    else:
        return
    raise NoSignalError(
        f"{problem}. Check pilot.offset_hz and pilot.search_hz; if I and Q are swapped, the offset "
        "has the other sign."
    )


def _is_mistimed(packets: Sequence[tuple[RunningPhase, float | None]], rate_hz: float) -> bool:
    """Whether the tone has one frequency inside the slots and another from visit to visit."""
    slips = [phase.slip_inside(cycles) for phase, cycles in packets if cycles is not None]
    pull, information = map(sum, zip((0.0, 0.0), *slips, strict=True))
    allowed = max(math.sqrt(2.0 * TEST_RARITY * information), information * _DRIFT_HZ / rate_hz)
    return bool(abs(pull) > allowed)


def _stretches(buffer: Dwell, band: Band, rate_hz: float) -> list[Stretch]:
    """Each visits every element often enough to give the tone's frequency."""
    assert buffer.stepped is not None
    samples, slots = buffer.stepped
    runs: list[list[Slot]] = [[]]
    wanted = Counter(dict.fromkeys(range(len(buffer.paths)), _STRETCH_VISITS))
    visits: Counter[int | None] = Counter()
    for slot in slots:
        (run := runs[-1]).append(slot)
        visits[slot.row] += 1
        is_long = len(run) >= _STRETCH_SLOTS or slot.first - run[0].first >= _STRETCH_S * rate_hz
        if is_long and visits >= wanted:
            runs.append([])
            visits.clear()
    runs[-2:] = [[slot for run in runs[-2:] for slot in run]]  # what is left joins the last
    edges = pairwise([0, *(run[0].first for run in runs[1:]), len(samples)])
    return [
        Stretch(buffer, samples[start:end], [Slot(t - start, n, row) for t, n, row in run], band)
        for run, (start, end) in zip(runs, edges, strict=True)
    ]
