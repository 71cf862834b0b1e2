"""Group lines into emitters, give each pilot its own, and account for the rest."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import compress

import numpy as np

from drivers.dwell import Dwell, RadioState
from drivers.pilot.detection import Detection, absence
from drivers.pilot.lines import LineFit
from drivers.pilot.lock import Lock, Tone, candidates
from drivers.pilot.reading import detected
from drivers.pilot.signal import Signal
from drivers.pilot.spectrum import Spectrum
from drivers.pilot.tones import Band, wrapped
from drivers.pilot.waveform import CRYSTAL_ERROR, DC_GUARD_HZ, Pilot

SPUR_SHARE = 1e-3  # of a line's power: radios keep their images and spurs under this
NOTICEABLE_SHARE = 0.5  # of the pilot's power: what cannot pass for it is reported from here on
_DRIFT_HZ = 2e3  # between dwells: about 1 ppm at 2.4 GHz


class Trial:
    """A signal, read as if it were the pilot. Repeats of a dwell count as one switch state."""

    def __init__(self, signal: Signal, spectrum: Spectrum, dwells: Sequence[Dwell]) -> None:
        self.signal, self.readings = signal, signal.readings(dwells)
        good = np.bincount(spectrum.dwell_of, signal.good).tolist()
        firsts: dict[object, int] = {}
        states = [
            firsts.setdefault((d.stage, d.paths, d.carrier_hz), n) for n, d in enumerate(dwells)
        ]
        usable = [reading.usable for reading in self.readings]
        self.gaps = tuple(sorted(set(states).difference(compress(states, good))))
        self.unheard = len(firsts) - len(set(compress(states, usable)))
        self.usable = list(compress(self.readings, usable))
        self.proven = 2 * self.unheard < len(firsts) and detected(self.usable)
        if self.proven and 3 * np.count_nonzero(signal.missed) > len(signal.missed):
            # Between packets the power falls. If it stays, the signal has only moved in frequency.
            on, off = (np.median(spectrum.powers[own]) for own in (signal.heard, signal.missed))
            self.proven = bool(abs(on - off) > signal.power / 2.0)


class Emitters:
    ANY_RATE_HZ = 1e6  # with no stated rate nothing is known of the offset, so any scale will do

    def __init__(
        self,
        fits: Sequence[LineFit],
        dwells: Sequence[Dwell],
        pilots: Sequence[Pilot],
        radio: RadioState,
    ) -> None:
        self._dwells, self._pilots, self._radio = dwells, pilots, radio
        self._rate_hz = radio.sample_rate_hz or self.ANY_RATE_HZ
        # A crystal's error is a share of the carrier, so it changes from hop to hop.
        carriers_hz = [dwell.carrier_hz or radio.carrier_hz for dwell in dwells]
        drift_hz = _DRIFT_HZ + CRYSTAL_ERROR * (max(carriers_hz) - min(carriers_hz))
        self._spectrum = spectrum = Spectrum(fits, drift_hz / self._rate_hz)
        self._resolution_hz = max(drift_hz, self._rate_hz / max(spectrum.lengths.tolist()))
        self._bands = [pilot.band(radio) if pilot.kind == "tone" else None for pilot in pilots]
        coded = [number for number, band in enumerate(self._bands) if band is None]
        self._codes = {number: spectrum.code(index) for index, number in enumerate(coded)}
        self._lines = [
            line for line in spectrum.lines(list(filter(None, self._bands))) if line.is_real
        ]
        self._joined = [cycles for dwell in dwells for cycles in dwell.joined_cycles]
        self._emitters: list[Signal] = []
        for line in sorted(self._lines, key=lambda line: -line.power):
            if not any(self._belongs(line, stronger) for stronger in self._emitters):
                self._emitters.append(line)

    def steady_tones(self) -> tuple[Tone, ...]:
        codes = [(own, self._pilots[n]) for n, own in self._codes.items() if own.heard.mean() > 0.5]
        lines = [self._tone(line) for line in self._lines if line.is_steady]
        return (*lines, *(self._tone(*code) for code in codes))

    def detections(self, locks: Sequence[Lock]) -> list[Detection]:
        tried = [self._trials(number, lock) for number, lock in enumerate(locks)]
        ours = [own[-1].signal for own, is_found in tried if is_found]
        others = [
            emitter
            for emitter in self._emitters
            if emitter not in ours and not any(emitter.shares_signature(own) for own in ours)
        ]
        wide = self._wide_power(ours)
        return [
            self._accepted(number, lock, own, others, wide)
            if is_found
            else self._refused(number, lock, own[0], others, wide)
            for number, (lock, (own, is_found)) in enumerate(zip(locks, tried, strict=True))
        ]

    def _belongs(self, line: Signal, stronger: Signal) -> bool:
        """As a side band, a spur or the radio's image. Another user may share its direction."""
        is_faint = line.power < SPUR_SHARE * stronger.power
        mirror = wrapped(line.cycles + stronger.cycles)
        is_image = abs(mirror) * self._rate_hz < self._resolution_hz
        if is_faint and (is_image or not self._has_signature(line)):
            return True
        is_beside = all(_is_in(line, band) <= _is_in(stronger, band) for band in self._bands)
        return (is_faint or is_beside) and line.shares_signature(stronger)

    def _has_signature(self, signal: Signal) -> bool:
        """On one receiver, only a line whose slots were joined has one."""
        apart = min((abs(wrapped(own - signal.cycles)) for own in self._joined), default=0.0)
        return bool(apart * self._rate_hz < self._resolution_hz)

    def _trials(self, number: int, lock: Lock) -> tuple[list[Trial], bool]:
        """The candidates up to the first that is proven, and whether there is such a one."""
        pilot, band, tried = self._pilots[number], self._bands[number], []
        inside = [self._codes[number]] if band is None else self._inside(band, self._emitters)
        signals = {
            self._tone(signal, pilot): signal for signal in filter(self._has_signature, inside)
        }
        for tone in candidates(list(signals), pilot.offset_hz, lock, self._resolution_hz):
            tried.append(Trial(signals[tone], self._spectrum, self._dwells))
            if tried[-1].proven:
                return tried, True
        if not tried:
            nothing = self._spectrum.likeliest_in(band) if band else inside[0]
            tried.append(Trial(nothing, self._spectrum, self._dwells))
        return tried, False

    def _accepted(
        self, number: int, lock: Lock, tried: Sequence[Trial], others: Sequence[Signal], wide: float
    ) -> Detection:
        pilot, band, found = self._pilots[number], self._bands[number], tried[-1]
        tone = self._tone(found.signal, pilot)
        # Clipping makes harmonics of the pilot, which alias to anywhere.
        least = 1.0 if any("clipped" in dwell.flags for dwell in self._dwells) else SPUR_SHARE
        confusable = [
            other
            for other in self._inside(band, others)
            if other.power > least * tone.power and abs(self._tone(other).offset_hz) >= DC_GUARD_HZ
        ]
        rivals = [
            Trial(own, self._spectrum, self._dwells)
            for own in confusable
            if own.is_steady and self._has_signature(own)
        ]
        underneath = [
            other
            for other in lock.interferers
            if abs(other.offset_hz - tone.offset_hz) < self._resolution_hz
            and other.power > SPUR_SHARE * tone.power
        ]
        apart = [
            other
            for other in (self._tone(rival.signal, pilot) for rival in rivals)
            if abs(other.offset_hz - tone.offset_hz) > 2.0 * self._resolution_hz
        ]
        is_replaced = lock.pilot is not None and not lock.holds(tone, self._resolution_hz)
        is_loud = (
            max(wide, self._spectrum.passing_power, *(o.power for o in others))
            > NOTICEABLE_SHARE * tone.power
        )
        is_disturbed = bool(
            confusable or underneath or is_replaced or is_loud or found.signal.is_disturbed
        )
        doubts = {
            "interference": is_disturbed,
            "pilot_missed": found.unheard and (found.signal.missed.any() or not is_disturbed),
            "pilot_near_dc": band
            and self._radio.sample_rate_hz
            and abs(tone.offset_hz) < DC_GUARD_HZ,
        }
        return Detection(
            readings=found.readings,
            proven=True,
            lock=Lock(tone, (*underneath, *apart)),
            flags=tuple(flag for flag, raised in doubts.items() if raised),
            rivals=tuple(rival.usable for rival in rivals if rival.proven),
            # A likelier tone that is in too few dwells may be a packet source: listen again.
            gaps=tried[0].gaps or found.gaps,
            interferers=tuple(self._tone(other) for other in others if other.is_steady),
        )

    def _refused(
        self, number: int, lock: Lock, tried: Trial, others: Sequence[Signal], wide: float
    ) -> Detection:
        pilot, band, is_heard = self._pilots[number], self._bands[number], tried.signal.heard.any()
        steady = tuple(self._tone(other) for other in others if other.is_steady)
        band_hz = (
            pilot.search_band_hz(self._radio.carrier_hz) if self._radio.sample_rate_hz else None
        )
        inside = [tried.signal] * tried.proven if band is None else self._inside(band, others)
        tones = [self._tone(signal, pilot) for signal in inside]
        why = ""
        if tones and not candidates(tones, pilot.offset_hz, lock, self._resolution_hz):
            why = " It stays on while our own transmitter is off."
            if lock.pilot is not None:
                locked_khz = lock.pilot.offset_hz / 1e3
                why = f" The pilot was at {locked_khz:+.1f} kHz; if it has moved, reconnect."
        has_passing = len(steady) < len(others) or self._spectrum.passing_power > 0.0
        described = partial(absence, pilot, band_hz, steady, has_passing, wide)
        return Detection(
            readings=tried.readings,
            proven=False,
            lock=lock,
            reason=lambda: described() + why,
            gaps=tried.gaps if is_heard else (),
            interferers=steady,
            silent=not is_heard,
        )

    def _wide_power(self, ours: Sequence[Signal]) -> float:
        """The most that the channels share of any segment's residual, less a pilot's skirt."""
        if not np.count_nonzero(shared := self._spectrum.shared):
            return 0.0
        powers = np.abs(shared).sum(axis=1)
        for own in ours:
            leads = np.angle(own.signatures[:, 1:] * own.signatures[:, :-1].conj())
            turned = shared * np.exp(-1j * leads)
            powers = np.minimum(powers, np.abs(turned - turned.real.clip(0.0)).sum(axis=1))
        return float((powers / np.maximum(self._spectrum.channels - 1, 1)).max())

    def _inside(self, band: Band | None, signals: Sequence[Signal]) -> list[Signal]:
        return [signal for signal in signals if _is_in(signal, band)]

    def _tone(self, signal: Signal, pilot: Pilot | None = None) -> Tone:
        """Of a line's aliases, the one nearest the pilot's stated offset."""
        stated_hz = pilot.offset_hz if pilot else 0.0
        away = (
            0.0 if math.isnan(signal.cycles) else wrapped(signal.cycles - stated_hz / self._rate_hz)
        )
        return Tone(stated_hz + away * self._rate_hz, signal.power)


def _is_in(signal: Signal, band: Band | None) -> bool:
    return band is not None and bool(band.holds(signal.cycles))
