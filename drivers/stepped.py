"""Dwells made from one receiver's buffer, in which the antennas took turns."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from drivers.array.wiring import PathGroup
from drivers.dwell import Dwell, RadioState
from drivers.pilot.reading import noise_ceiling
from drivers.pilot.running_phase import Band, Slot, join_slots, turns
from drivers.pilot.waveform import Pilot
from drivers.support.errors import NoSignalError
from drivers.support.numpy_types import Complexes

LEAST_ROW_SAMPLES = 64  # from here on an antenna's own samples can prove the tone


def band_of(pilot: Pilot, radio: RadioState) -> Band:
    rate_hz = radio.sample_rate_hz or 1.0
    low_hz, high_hz = pilot.search_band_hz(radio.carrier_hz)
    return Band(max(-0.5, low_hz / rate_hz), min(0.5, high_hz / rate_hz), pilot.offset_hz / rate_hz)


def stepped_dwell(
    paths: PathGroup, samples: Complexes, slots: Sequence[Slot], band: Band, **labels: Any
) -> Dwell:
    """As if every path had had a receiver of its own: each row holds the tone, on one time base."""
    joined = join_slots(samples - samples.mean(), slots, band)
    rows = joined.rows * turns(-joined.cycles, joined.rows.shape[1])
    order = sorted(range(len(paths)), key=paths.__getitem__)
    ranks = {row: rank for rank, row in enumerate(order)}
    stepped = (
        samples,
        tuple(slot._replace(row=None if slot.row is None else ranks[slot.row]) for slot in slots),
    )
    return Dwell(tuple(sorted(paths)), rows[order], stepped=stepped, **labels)


def packet_rows(packets: Sequence[tuple[Complexes, Sequence[Slot]]], band: Band) -> list[Complexes]:
    """Each packet's few samples per antenna, with the tone taken out and proven in all together.

    One packet may pick the wrong branch of the frequency, so each is held to that of most.
    """
    typical = float(np.median([join_slots(*packet, band).cycles for packet in packets]))
    reach = 0.5 / max(_revisit_samples(slots) for _, slots in packets)
    joined = [
        join_slots(*packet, Band(typical - reach, typical + reach, typical)) for packet in packets
    ]
    if sum(one.evidence for one in joined) < noise_ceiling(sum(one.evidence_dof for one in joined)):
        raise NoSignalError(
            "no steady tone runs through the slots of its schedules. Check pilot.offset_hz and "
            "pilot.search_hz; if I and Q are swapped, the offset has the other sign."
        )
    return [one.rows for one in joined]


def _revisit_samples(slots: Sequence[Slot]) -> float:
    last: dict[int | None, int] = {}
    gaps = []
    for slot in slots:
        gaps += [slot.first - last[slot.row]] if slot.row in last else []
        last[slot.row] = slot.first
    return float(np.median(gaps)) if gaps else 1.0
