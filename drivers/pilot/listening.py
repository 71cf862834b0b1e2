"""Put each candidate for a known pilot to the proof, and account for all else that was heard.

A candidate is the pilot if it stands above its neighbours on two receivers at once, and does so in
most switch states. Dwells of one stage with the same paths and carrier are repeats, and count as
one state.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from drivers.pilot.capture import Capture, Tuning
from drivers.pilot.choice import by_merit, is_known_stranger, is_remembered
from drivers.pilot.code import match_code
from drivers.pilot.company import alone
from drivers.pilot.hearing import Hearing, Memory, Tone
from drivers.pilot.lines import Line, LineSearch, are_kin
from drivers.pilot.match import Match
from drivers.pilot.pieces import Pieces
from drivers.pilot.quality import Quality
from drivers.pilot.reading import detected
from drivers.pilot.waveform import DC_GUARD_HZ, ListedPilot, Pilot

_DRIFT_HZ = 2e3  # between dwells: about 1 ppm at 2.4 GHz
_SPUR = 1e-3  # a radio's own images and spurs lie under this share of the pilot's power
_NOTICEABLE = 0.5  # a tone outside the search band is mentioned from this share on
# A code's own spectrum is a comb, with 1/length of its power in each tooth.
_NOTCHED_TEETH = 3.0


class Candidate:
    """A match, read as if it were the pilot."""

    def __init__(self, match: Match, dwells: Sequence[Capture]) -> None:
        self.quality = quality = Quality(match)
        self.readings = quality.readings(dwells)
        good = np.bincount(match.pieces.dwell_of, quality.good).tolist()
        states: dict[object, list[int]] = {}
        for index, dwell in enumerate(dwells):
            states.setdefault((dwell.stage, dwell.paths, dwell.carrier_hz), []).append(index)
        self.gaps = tuple(own[0] for own in states.values() if not any(good[i] for i in own))
        self.unheard = sum(not any(self.readings[i].usable for i in own) for own in states.values())
        usable = [reading for reading in self.readings if reading.usable]
        self.proven = 2 * self.unheard < len(states) and detected(usable)


class _Listener:
    def __init__(
        self, pilot: Pilot, tuning: Tuning, dwells: Sequence[Capture], memory: Memory
    ) -> None:
        self._pilot, self._tuning, self._dwells, self._memory = pilot, tuning, dwells, memory
        self._pieces = Pieces(dwells)
        if isinstance(pilot, ListedPilot) and pilot.others:
            self._pieces.samples = alone(self._pieces, pilot, pilot.others, tuning, _DRIFT_HZ)
        # With no stated rate nothing is known of the offset, and any will do for a scale.
        self._rate_hz = tuning.sample_rate_hz or 1e6
        self._resolution_hz = max(_DRIFT_HZ, self._rate_hz / self._pieces.longest)

    def _tone(self, line: Line) -> Tone:
        return Tone(line.cycles * self._rate_hz, line.power)

    def _flags(self, chosen: Candidate, strangers: bool) -> tuple[str, ...]:
        quality = chosen.quality
        disturbed = strangers or bool(quality.foreign.any())
        missed = chosen.unheard and (quality.missed.any() or not disturbed)
        return ("interference",) * disturbed + ("pilot_missed",) * bool(missed)

    def _refusal(
        self, wanted: str, tried: Candidate, lines: Sequence[Line], why: str = ""
    ) -> Hearing:
        quality = tried.quality
        modulated = bool(quality.coherent.any())
        steady = sorted(
            (self._tone(line) for line in lines if line.is_steady), key=lambda t: -t.power
        )
        heard = [
            f"a tone at {tone.offset_hz / 1e3:+.1f} kHz ({_decibels(tone.power)} dBFS)"
            for tone in steady[:3]
        ]
        if len(steady) < len(lines):
            heard.append("a tone that comes and goes, or moves in frequency")
        if modulated:
            heard.append(
                f"a modulated or wideband signal ({_decibels(quality.coherent.max())} dBFS)"
            )
        if heard:
            text = (
                f"{wanted} was not found on two receivers at once. Heard: {'; '.join(heard)}.{why}"
            )
        else:
            text = (
                f"no pilot stands above the noise: {wanted} was not found, nor anything else.{why}"
            )
        return Hearing(
            readings=tried.readings,
            proven=False,
            heard=lambda: text,
            memory=self._memory,
            gaps=tried.gaps if quality.heard.any() else (),
            tones=tuple(steady),
            silent=not quality.heard.any(),
        )


class CodeListener(_Listener):
    def hearing(self) -> Hearing:
        """Carriers are notched first, since the code would spread them over every delay."""
        pilot = self._pilot
        search = LineSearch(self._pieces, _DRIFT_HZ / self._rate_hz, _NOTCHED_TEETH / pilot.length)
        found = Candidate(match_code(self._pieces, search.residual, pilot), self._dwells)
        tone = Tone(pilot.offset_hz, found.quality.power)
        wanted = f"the Zadoff-Chu sequence of root {pilot.root} and length {pilot.length}"
        if not found.proven:
            return self._refusal(wanted, found, search.lines)
        if is_known_stranger(tone, self._memory, self._resolution_hz):
            why = " The same sequence stays on while our own transmitter is off."
            return self._refusal(wanted, found, search.lines, why)
        strangers = any(line.power > _NOTICEABLE * tone.power for line in search.lines)
        return Hearing(
            readings=found.readings,
            proven=True,
            memory=replace(self._memory, pilot=tone),
            flags=self._flags(found, strangers),
            gaps=found.gaps,
            tones=tuple(self._tone(line) for line in search.lines if line.is_steady),
        )


class ToneListener(_Listener):
    @cached_property
    def _search(self) -> LineSearch:
        return LineSearch(self._pieces, _DRIFT_HZ / self._rate_hz)

    @cached_property
    def _band_hz(self) -> tuple[float, float]:
        if self._tuning.sample_rate_hz is None:
            return -math.inf, math.inf
        return self._pilot.search_band_hz(self._tuning.carrier_hz)

    def hearing(self) -> Hearing:
        lines = {self._tone(line): line for line in self._search.lines}
        inside = [tone for tone in lines if self._band_hz[0] <= tone.offset_hz <= self._band_hz[1]]
        tried = []
        for tone in by_merit(inside, self._pilot.offset_hz, self._memory, self._resolution_hz):
            tried.append(self._candidate(lines[tone]))
            if tried[-1].proven:
                hearing = self._accepted(tone, tried[-1], lines, inside)
                # A likelier tone that is in too few dwells may be a packet source: listen again.
                return replace(hearing, gaps=tried[0].gaps or hearing.gaps)
        why = ""
        if (known := self._memory.pilot) is not None and inside and not tried:
            why = f" The pilot was at {known.offset_hz / 1e3:+.1f} kHz; if it has moved, reconnect."
        elif inside and not tried:
            why = " It stays on while our own transmitter is off."
        low, high = np.clip(self._band_hz, -self._rate_hz / 2, self._rate_hz / 2) / 1e3
        where = f" from {low:+.0f} to {high:+.0f} kHz" if self._tuning.sample_rate_hz else ""
        if not tried:
            tried.append(
                Candidate(self._search.at(self._pilot.offset_hz / self._rate_hz), self._dwells)
            )
        return self._refusal(f"a steady pilot tone{where}", tried[0], list(lines.values()), why)

    def _kin(self, line: Line) -> list[Line]:
        return [other for other in self._search.lines if other is not line and are_kin(line, other)]

    def _candidate(self, line: Line) -> Candidate:
        others = [other for other in self._search.lines if other is not line]
        match = self._search.refitted(line, *self._kin(line)).match if others else line.match
        found = Candidate(match, self._dwells)
        quality = found.quality
        if 3 * quality.missed.sum() > len(quality.missed):
            # Between packets the power falls. If it stays, the signal has only moved in frequency.
            power = quality.other_power + match.power
            power += sum(other.match.power for other in others if not other.is_steady)
            drop = np.median(power[quality.heard]) - np.median(power[quality.missed])
            found.proven &= bool(abs(drop) > quality.power / 2.0)
        return found

    def _accepted(
        self, tone: Tone, found: Candidate, lines: dict[Tone, Line], inside: Sequence[Tone]
    ) -> Hearing:
        kin, memory = self._kin(lines[tone]), self._memory
        others = [other for other, line in lines.items() if other is not tone and line not in kin]
        # Clipping makes harmonics of the pilot, which alias to anywhere.
        least = 1.0 if any("clipped" in dwell.flags for dwell in self._dwells) else _SPUR
        confusable = [
            other
            for other in others
            if other in inside
            and abs(other.offset_hz) >= DC_GUARD_HZ
            and other.power > least * tone.power
        ]
        underneath = [
            other
            for other in memory.strangers
            if abs(other.offset_hz - tone.offset_hz) < self._resolution_hz
            and other.power > _SPUR * tone.power
        ]
        replaced = memory.pilot is not None and not is_remembered(tone, memory, self._resolution_hz)
        loud = any(other.power > _NOTICEABLE * tone.power for other in others)
        apart = [
            other
            for other in confusable
            if lines[other].is_steady
            and abs(other.offset_hz - tone.offset_hz) > 2.0 * self._resolution_hz
        ]
        near_dc = self._tuning.sample_rate_hz is not None and abs(tone.offset_hz) < DC_GUARD_HZ
        rivals = (self._candidate(lines[other]) for other in confusable if lines[other].is_steady)
        return Hearing(
            readings=found.readings,
            proven=True,
            memory=Memory(tone, (*underneath, *apart)),
            flags=self._flags(found, bool(confusable or underneath or replaced or loud))
            + ("pilot_near_dc",) * near_dc,
            rivals=tuple(
                [r for r in rival.readings if r.usable] for rival in rivals if rival.proven
            ),
            gaps=found.gaps,
            tones=tuple(
                other for other, line in lines.items() if other is not tone and line.is_steady
            ),
        )


def _decibels(power: float) -> int:
    return round(10.0 * math.log10(power))
