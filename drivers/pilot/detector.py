"""The detector: from dwells to each pilot's readings.

**Model.** Over a segment, the channels hold

    x(t) = DC + Σ_e a_e w_e(t) + n(t)

Each *emitter* e has a signature a_e across the channels, and a waveform w_e. A tone's waveform is a
line, up to 60 ppm of the carrier from where it is stated, times a complex envelope. The envelope's
phase noise, hum and spurs are a skirt and side bands, which all share the signature. A code is a
line once it is despread. The noise n is white over a few dozen cells, but may have a direction: it
stands for every emitter that is too wide to be lines. Every channel goes through the same filter,
so an error in frequency costs signal and never phase.

1. `segments` cuts the dwells where the power steps.
2. `peaks` finds each segment's lines by order-statistic CFAR, and `lines` fits them and all codes
   in one least squares. That is done once for each dwell, however many pilots there are.
3. `spectrum` follows the lines through the segments, and `signal` tests and weights each segment.
4. Here, lines of one signature are grouped into an emitter, at the frequency of the strongest.
   `lock` ranks the emitters for each pilot, and the first that can be proven is taken.

The proof is that the signal stands above its reference cells on two channels at once, in most
switch states. An unknown waveform has no reference cells: whatever the channels share is taken.

**Sources.** H. Rohling, "Radar CFAR thresholding in clutter and multiple target situations", IEEE
Trans. AES 19(4), 1983. J. Li and P. Stoica, "Efficient mixed-spectrum estimation with applications
to target feature extraction", IEEE Trans. SP 44(2), 1996. B. Laurent and P. Massart, "Adaptive
estimation of a quadratic functional by model selection", Ann. Statist. 28(5), 2000.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from drivers.dwell import MIN_DWELL_SAMPLES, Dwell, RadioState
from drivers.pilot.detection import SWAPPED_IQ, Detection
from drivers.pilot.emitters import Emitters
from drivers.pilot.lines import LineFit
from drivers.pilot.lock import Lock, Tone
from drivers.pilot.reading import Reading, detected, pooled, read_dwell
from drivers.pilot.segments import stacks_of
from drivers.pilot.waveform import Pilot
from drivers.support.errors import InputError


class Detector:
    """For one acquisition, with each pilot's lock from before it. Dwells are added as they come."""

    def __init__(
        self, pilots: Sequence[Pilot], radio: RadioState, locks: Sequence[Lock] = ()
    ) -> None:
        self.locks = (*locks, *(Lock() for _ in pilots[len(locks) :]))
        self.dwells: list[Dwell] = []
        self._pilots, self._radio = pilots, radio
        self._fits: list[LineFit] = []
        self._covariances: list[Reading] = []
        self._detections: list[Detection] = []
        for pilot in pilots if radio.sample_rate_hz else ():
            pilot.require_in_band(radio.sample_rate_hz or 0.0)
        if len(pilots) > 1 and radio.sample_rate_hz is None:
            raise InputError("telling several pilots apart needs core:sample_rate")

    def add(self, dwells: Sequence[Dwell]) -> "Detector":
        first = self._pilots[0]
        if any(dwell.demodulated for dwell in dwells):
            self._covariances += [read_dwell(dwell) for dwell in dwells]
        elif short := [d for d in dwells if d.samples.shape[1] < MIN_DWELL_SAMPLES]:
            raise InputError(
                f"a dwell of {short[0].samples.shape[1]} samples is too short: each needs "
                f"{MIN_DWELL_SAMPLES}"
            )
        elif first.kind == "unknown":
            self._covariances += [
                read_dwell(dwell, first, self._radio.sample_rate_hz) for dwell in dwells
            ]
        else:
            codes = [pilot for pilot in self._pilots if pilot.kind == "zadoff_chu"]
            rate_hz = self._radio.sample_rate_hz or Emitters.ANY_RATE_HZ
            stacks = stacks_of(dwells, len(self.dwells))
            self._fits += [LineFit(stack, codes, rate_hz) for stack in stacks]
        self.dwells += dwells
        self._detections = []
        return self

    def detections(self) -> list[Detection]:
        """One for each pilot, from all dwells so far."""
        if not self._detections and self._covariances:
            readings = pooled(self._covariances)
            self._detections = [
                Detection(
                    readings=readings,
                    proven=detected(readings),
                    reason=lambda: "no pilot stands above the noise on two receivers at once.",
                    lock=self.locks[0],
                )
            ]
        elif not self._detections:
            self._detections = [
                replace(own, reason=partial(self._reason, number, own))
                for number, own in enumerate(self._emitters().detections(self.locks))
            ]
        return self._detections

    def steady_tones(self) -> tuple[Tone, ...]:
        """Every steady line and code, the pilots' too. One channel is enough for this."""
        return self._emitters().steady_tones() if self._fits else ()

    def afresh(self, dwells: Sequence[Dwell]) -> "Detector":
        """For the same pilots, with no locks and these dwells alone."""
        return Detector(self._pilots, self._radio).add(dwells)

    def mirrored(self) -> "Detector":
        """With I and Q changed over."""
        return self.afresh([replace(dwell, samples=dwell.samples.conj()) for dwell in self.dwells])

    def _emitters(self) -> Emitters:
        return Emitters(self._fits, self.dwells, self._pilots, self._radio)

    def _reason(self, number: int, own: Detection) -> str:
        return SWAPPED_IQ if self.mirrored().detections()[number].proven else own.reason()
