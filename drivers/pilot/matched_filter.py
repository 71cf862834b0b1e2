"""Find the pilot in each dwell and integrate it.

Every channel of a dwell goes through the same filter, so an error in the filter's frequency
costs signal but never phase.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import fft

from drivers.pilot.capture import MIN_DWELL_SAMPLES, Capture, Tuning
from drivers.pilot.reading import (
    NOISE_FLOOR,
    Reading,
    detected,
    leading_eigenpair,
    merged,
    noise_ceiling,
    read_unknown_waveform,
    silent_reading,
)
from drivers.pilot.waveform import DC_GUARD_HZ, Pilot, zadoff_chu
from drivers.support.errors import InputError, NoSignalError
from drivers.support.numpy_types import Complexes, Floats, Indices

# A delay between samples spreads a Zadoff-Chu sequence over the neighbouring whole delays.
_RAKE_TAPS = np.arange(-2, 3)
_POOLED_NOISE_DOF = 200
_OWN_PEAK_NATS = 9.0
_LONGEST_PIECE = 8192
_BATCH_SAMPLES = 1 << 15  # what stays in the processor's cache


class MatchedFilter:
    """Turns dwells into readings for one pilot and one radio setting."""

    def __init__(self, pilot: Pilot, state: Tuning) -> None:
        self._pilot = pilot
        self._rate_hz = state.sample_rate_hz
        self._band = (0.0, 0.5)  # centre and half-width, in cycles per sample
        if self._rate_hz is not None:
            pilot.require_in_band(self._rate_hz)
            if pilot.kind == "tone":
                low, high = (hz / self._rate_hz for hz in pilot.search_band_hz(state.carrier_hz))
                low, high = max(low, -0.5), min(high, 0.5)
                self._band = ((low + high) / 2.0, (high - low) / 2.0)

    def read(self, dwells: Sequence[Capture]) -> list[Reading]:
        shortest = min(dwell.samples.shape[1] for dwell in dwells)
        if shortest < MIN_DWELL_SAMPLES:
            raise InputError(
                f"a dwell of {shortest} samples is too short: each needs {MIN_DWELL_SAMPLES}"
            )
        if self._pilot.kind == "unknown":
            lost = 0 if self._pilot.keep_dc else 1
            blocks = [self._centred(dwell.samples) for dwell in dwells]
            readings = [read_unknown_waveform(block, block.shape[1] - lost) for block in blocks]
        else:
            cut = [_pieces(dwell.samples) for dwell in dwells]
            found = iter(self._read_known([piece for pieces in cut for piece in pieces]))
            readings = [merged([next(found) for _ in pieces]) for pieces in cut]
        for reading, dwell in zip(readings, dwells, strict=True):
            reading.paths = dwell.paths
            reading.flags += dwell.flags
        _pool_noise(readings)
        return readings

    def require_signal(self, readings: Sequence[Reading]) -> None:
        if detected(readings):
            return
        where = ""
        if self._pilot.kind == "tone" and self._rate_hz is not None:
            centre_khz, half_khz = (cycles * self._rate_hz / 1e3 for cycles in self._band)
            where = f" from {centre_khz - half_khz:+.0f} to {centre_khz + half_khz:+.0f} kHz"
        raise NoSignalError(
            f"no pilot{where} stands above the noise on two receivers at once. Check that the "
            "source is on and tuned and the antennas are connected, or take more samples; "
            "`hil doctor` shows the levels."
        )

    def _centred(self, samples: Complexes) -> Complexes:
        """Without the receivers' DC offsets, which would look like a source."""
        block = samples.astype(np.complex128, order="C")
        if not self._pilot.keep_dc:
            block -= block.sum(axis=-1, keepdims=True) * (1.0 / block.shape[-1])
        return block

    def _read_known(self, pieces: Sequence[Complexes]) -> list[Reading]:
        # Dwells of one shape go through NumPy together; a stage has few shapes.
        shapes: dict[tuple[int, ...], list[int]] = {}
        for index, piece in enumerate(pieces):
            shapes.setdefault(piece.shape, []).append(index)
        found: dict[int, Reading] = {}
        batches = [
            indices[start : start + most]
            for shape, indices in shapes.items()
            for most in [max(1, _BATCH_SAMPLES // math.prod(shape))]
            for start in range(0, len(indices), most)
        ]
        for indices in batches:
            blocks = self._centred(np.array([pieces[index] for index in indices]))
            size = _transform_size(blocks.shape[-1])
            cycles = self._peak_cycles(self._periodogram(blocks, size), size)
            found.update(zip(indices, self._integrate(blocks, cycles), strict=True))
        readings = [found[index] for index in range(len(pieces))]
        searched = [self._search_nats(reading.samples) for reading in readings]
        weak = [
            index
            for index, reading in enumerate(readings)
            if reading.leading / reading.noise
            < noise_ceiling(len(reading.signature), _OWN_PEAK_NATS + searched[index])
        ]
        if weak and self._pilot.kind == "tone":
            self._retune_weak(pieces, readings, weak)
        else:
            for index in weak:  # the search may have picked the luckiest noise
                readings[index].evidence_dof += searched[index] * (1 - 1 / len(pieces[index]))
        return readings

    def _retune_weak(
        self, pieces: Sequence[Complexes], readings: list[Reading], weak: list[int]
    ) -> None:
        """A tone too faint to find in one dwell is where all dwells together show it."""
        longest = max(reading.samples for reading in readings)
        size = _transform_size(longest)
        total = np.zeros((1, len(_band_bins(*self._band, size))))
        for piece, reading in zip(pieces, readings, strict=True):
            power = self._periodogram(self._centred(piece[None]), size)
            total += power / (reading.samples * reading.noise)
        cycles = self._peak_cycles(total, size)
        for index in weak:
            (readings[index],) = self._integrate(self._centred(pieces[index][None]), cycles)
        readings[weak[0]].evidence_dof += self._search_nats(longest)

    def _search_nats(self, samples: int) -> float:
        return math.log(1.0 + 4.0 * self._band[1] * samples)

    def _code(self, samples: int) -> Complexes:
        return np.resize(zadoff_chu(self._pilot.length, self._pilot.root), samples)

    def _periodogram(self, blocks: Complexes, size: int) -> Floats:
        """Power in the bins of the search band, for each of (dwells, channels, samples)."""
        if self._pilot.kind == "zadoff_chu":
            # Delaying the sequence only shifts its frequency, so one search finds both.
            blocks = blocks * self._code(blocks.shape[-1]).conj()
        padded = np.zeros((*blocks.shape[:2], size), dtype=np.complex64)
        padded[:, :, : blocks.shape[2]] = blocks
        spectrum = fft.fft(padded, overwrite_x=True)
        magnitudes = np.abs(spectrum.take(_band_bins(*self._band, size), axis=2), dtype=float)
        power: Floats = np.einsum("dcf,dcf->df", magnitudes, magnitudes)
        return power

    def _peak_cycles(self, power: Floats, size: int) -> list[float]:
        bins = _band_bins(*self._band, size)
        cycles = []
        for row, peak in zip(power, power[:, 1:-1].argmax(axis=1).tolist(), strict=True):
            left, top, right = (math.sqrt(row.item(peak + step)) for step in range(3))
            bend = 2.0 * top - left - right
            shift = max(-0.5, min(0.5, (right - left) / (2.0 * bend))) if bend > 0.0 else 0.0
            cycles.append(((bins.item(peak + 1) + shift) / size + 0.5) % 1.0 - 0.5)
        return cycles

    def _templates(self, cycles: list[float], samples: int) -> Complexes:
        """Orthonormal conjugate pilots, as (dwells, samples, taps), with DC taken out."""
        # A running product is several times faster than an exponential per sample.
        steps = np.exp(np.array(cycles) * (-1j * math.tau))
        tones = np.repeat(steps[:, None], samples, axis=1).cumprod(axis=1)[:, :, None]
        if self._pilot.kind == "zadoff_chu":
            taps = _RAKE_TAPS if samples >= 64 else np.zeros(1, dtype=int)
            code = zadoff_chu(self._pilot.length, self._pilot.root).conj()
            tones = tones * code[(np.arange(samples)[:, None] - taps) % len(code)]
            return np.linalg.qr(tones - tones.mean(axis=1, keepdims=True))[0]
        mean = tones.sum(axis=1, keepdims=True) * (1.0 / samples)
        scale = (samples * np.maximum(1.0 - np.abs(mean) ** 2, 1e-9)) ** -0.5
        templates: Complexes = (tones - mean) * scale
        return templates

    def _integrate(self, blocks: Complexes, cycles: list[float]) -> list[Reading]:
        _, channels, samples = blocks.shape
        outputs = blocks @ self._templates(cycles, samples)
        taps = outputs.shape[2]
        covariances = outputs @ outputs.conj().transpose(0, 2, 1)
        caught = covariances.diagonal(axis1=1, axis2=2).real.tolist()
        totals = np.vecdot(blocks, blocks).real.tolist()
        readings = []
        for index, covariance in enumerate(covariances):
            leading = sum(caught[index])
            if not leading > 1e-70:
                readings.append(silent_reading(channels, samples))
                continue
            if taps == 1:
                signature = outputs[index, :, 0] * leading**-0.5
            else:
                leading, signature = leading_eigenpair(covariance)
            # Noise is what lies off the signature. Unlike the filter's residual, that leaves out
            # phase noise and distortion, which all channels share and which move no bearing.
            beam = signature.conj().dot(blocks[index])
            total = sum(totals[index])
            rest = max(total - float(np.vdot(beam, beam).real), NOISE_FLOOR * total)
            noise_dof = (channels - 1) * (samples - 1 - taps)
            nats = [
                -(samples - 1 - taps) * math.log(max(1.0 - part / whole, 1e-15)) if whole else 0.0
                for part, whole in zip(caught[index], totals[index], strict=True)
            ]
            reading = Reading(
                covariance=covariance,
                snapshots=taps,
                signature=signature,
                leading=leading,
                noise=rest / noise_dof,
                noise_dof=noise_dof,
                evidence=sum(nats) - max(nats),  # one live channel alone has no phase to compare
                evidence_dof=(channels - 1) * taps,
                samples=samples,
            )
            if self._pilot.kind == "tone" and self._rate_hz is not None:
                reading.offset_hz = cycles[index] * self._rate_hz
                if abs(reading.offset_hz) < DC_GUARD_HZ:
                    reading.flags = ("pilot_near_dc",)
            readings.append(reading)
        return readings


def _pieces(samples: Complexes) -> list[Complexes]:
    """A long dwell is filtered in pieces: the cost stays linear, and the pilot may drift."""
    count = -(-samples.shape[1] // _LONGEST_PIECE)
    return [samples] if count == 1 else list(np.array_split(samples, count, axis=1))


def _transform_size(samples: int) -> int:
    return int(fft.next_fast_len(2 * samples))


@lru_cache(maxsize=16)
def _band_bins(centre: float, half_width: float, size: int) -> Indices:
    """With one more at each end, for interpolating a peak there."""
    first, last = math.floor((centre - half_width) * size), math.ceil((centre + half_width) * size)
    return np.arange(first - 1, last + 2) % size


def _pool_noise(readings: Sequence[Reading]) -> None:
    """Pull the noise estimates of short dwells towards the common one."""
    dof = sum(reading.noise_dof for reading in readings)
    if dof == 0:
        return
    # The geometric mean keeps one dwell with a burst of interference from swamping the rest.
    pooled = math.exp(sum(r.noise_dof * math.log(r.noise) + 0.5 for r in readings) / dof)
    for reading in readings:
        if reading.noise_dof == 0:
            reading.noise = pooled
        elif abs(math.log(reading.noise / pooled)) < 5.0 / math.sqrt(reading.noise_dof):
            own = reading.noise_dof / (reading.noise_dof + _POOLED_NOISE_DOF)
            reading.noise = own * reading.noise + (1.0 - own) * pooled
