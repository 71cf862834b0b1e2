"""Find the pilot in some dwells, prove that it is the pilot, and integrate it.

Every channel of a dwell goes through the same filter, so an error in the filter's frequency
costs signal but never phase.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from drivers.pilot.capture import (
    MIN_DWELL_SAMPLES,
    Capture,
    Excerpt,
    Tuning,
    is_demodulated,
    labels_of,
)
from drivers.pilot.hearing import Hearing, Memory
from drivers.pilot.listening import CodeListener, ToneListener
from drivers.pilot.packets import packets_in
from drivers.pilot.reading import detected, pooled_noise, read_unknown_waveform
from drivers.pilot.waveform import Pilot
from drivers.support.errors import InputError

SWAPPED_IQ = (
    "the pilot's spectrum is mirrored: I and Q are swapped (the IQ is conjugated), or "
    "pilot.offset_hz has the wrong sign."
)


class MatchedFilter:
    """Turns dwells into readings for one pilot and one radio setting."""

    def __init__(self, pilot: Pilot, tuning: Tuning) -> None:
        self._pilot = pilot
        self._tuning = tuning
        if tuning.sample_rate_hz is not None:
            pilot.require_in_band(tuning.sample_rate_hz)

    def hear(self, dwells: Sequence[Capture], memory: Memory | None = None) -> Hearing:
        if any(map(is_demodulated, dwells)):
            return self._hear_anything(dwells, memory or Memory(), keep_dc=True)
        shortest = min(dwell.samples.shape[1] for dwell in dwells)
        if shortest < MIN_DWELL_SAMPLES:
            raise InputError(
                f"a dwell of {shortest} samples is too short: each needs {MIN_DWELL_SAMPLES}"
            )
        memory = memory or Memory()
        if self._pilot.kind == "unknown":
            return self._hear_anything(dwells, memory, self._pilot.keep_dc)
        whole = self._listen(dwells, memory)
        if (not whole.proven or whole.gaps) and (packets := packets_in(dwells)):
            cut = self._listen(packets, memory)
            if cut.proven and (not whole.proven or len(cut.gaps) < len(whole.gaps)):
                return cut

        def heard() -> str:
            return SWAPPED_IQ if self.mirrored(dwells).proven else whole.heard()

        return replace(whole, heard=heard)

    def mirrored(self, dwells: Sequence[Capture]) -> Hearing:
        """What would be heard with I and Q changed over."""
        swapped = [Excerpt.of(dwell, dwell.samples.conj()) for dwell in dwells]
        return self._listen(swapped, Memory())

    def _listen(self, dwells: Sequence[Capture], memory: Memory) -> Hearing:
        listener = ToneListener if self._pilot.kind == "tone" else CodeListener
        return listener(self._pilot, self._tuning, dwells, memory).hearing()

    def _hear_anything(self, dwells: Sequence[Capture], memory: Memory, keep_dc: bool) -> Hearing:
        """An unknown waveform cannot be proven: whatever the receivers share is taken for it."""
        readings = []
        for dwell in dwells:
            block = dwell.samples.astype(complex, order="C")
            if not keep_dc:
                block -= block.mean(axis=1, keepdims=True)
            reading = read_unknown_waveform(block, block.shape[1] - (not keep_dc))
            readings.append(replace(reading, **labels_of(dwell)))
        dof = np.array([(len(r.paths) - 1) * (r.snapshots - 1) for r in readings])
        noises = pooled_noise(np.array([reading.noise for reading in readings]), dof)
        for reading, noise in zip(readings, noises.tolist(), strict=True):
            reading.noise = noise
        return Hearing(
            readings=readings,
            proven=detected(readings),
            heard=lambda: "no pilot stands above the noise on two receivers at once.",
            memory=memory,
        )
