"""Segments whose one channel follows a schedule of antennas."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from drivers.array.geometry import Element
from drivers.dwell import Dwell, RadioState
from drivers.pilot.running_phase import Slot
from drivers.pilot.waveform import Pilot
from drivers.stepped import LEAST_ROW_SAMPLES, band_of, packet_rows, stepped_dwell
from drivers.support.errors import InputError
from drivers.support.quantities import Position

Schedule = list[tuple[int, int, Position | None]]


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
    band, dwells, packets = band_of(pilot, radio), [], []
    for segment in segments:
        own = segment.dwell
        if sum(slot.samples for slot in segment.slots if slot.row == 0) < LEAST_ROW_SAMPLES:
            packets.append(segment)
        else:
            made = stepped_dwell(own.paths, own.samples[0], segment.slots, band)
            dwells.append(replace(own, samples=made.samples, stepped=made.stepped))
    alike: dict[object, list[Dwell]] = {}
    rows = packet_rows([(p.dwell.samples[0], p.slots) for p in packets], band) if packets else []
    for packet, samples in zip(packets, rows, strict=True):
        own = replace(packet.dwell, samples=samples, demodulated=True)
        alike.setdefault((own.carrier_hz, own.paths, own.stage), []).append(own)
    return dwells + [
        replace(own[0], samples=np.hstack([d.samples for d in own])) for own in alike.values()
    ]
