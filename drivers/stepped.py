"""Dwells made from one receiver's buffer, in which the antennas took turns."""

from collections.abc import Sequence
from dataclasses import replace

from drivers.dwell import Dwell, RadioState
from drivers.pilot.reading import noise_ceiling
from drivers.pilot.running_phase import RunningPhase, Slot
from drivers.pilot.tones import Band, turns
from drivers.pilot.waveform import Pilot


def band_of(pilot: Pilot, radio: RadioState) -> Band:
    rate_hz = radio.sample_rate_hz or 1.0
    low_hz, high_hz = pilot.search_band_hz(radio.carrier_hz)
    return Band(max(-0.5, low_hz / rate_hz), min(0.5, high_hz / rate_hz), pilot.offset_hz / rate_hz)


def holds_a_tone(buffers: Sequence[RunningPhase]) -> bool:
    return bool(sum(buffer.evidence for buffer in buffers) > noise_ceiling(len(buffers)))


def joined(
    buffer: Dwell, slots: Sequence[Slot], phase: RunningPhase, cycles: float | None
) -> Dwell | None:
    """As if each of the buffer's paths had had a receiver of its own. None if that is in doubt.

    Each row holds the tone, on one time base. A packet's rows are `demodulated` instead.
    """
    if cycles is None:
        if phase.is_packet or holds_a_tone([phase]):
            return None
        cycles = float(phase.branches[phase.nats.argmax()])  # silence, which any branch shows
    if phase.is_packet and not phase.is_inside(cycles):
        return None
    rows, lags = phase.rows(cycles)
    paths = buffer.paths
    order = sorted(range(len(paths)), key=paths.__getitem__)
    ranks: dict[int | None, int] = {row: rank for rank, row in enumerate(order)}
    renumbered = tuple(Slot(first, count, ranks.get(row)) for first, count, row in slots)
    return replace(
        buffer,
        paths=tuple(sorted(paths)),
        samples=rows[order] if phase.is_packet else rows[order] * turns(-cycles, rows.shape[1]),
        stepped=None if phase.is_packet else (buffer.samples[0], renumbered),
        demodulated=phase.is_packet,
        lags=dict(zip(paths, lags.tolist(), strict=True)),
    )
