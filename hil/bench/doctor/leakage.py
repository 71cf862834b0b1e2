"""How much of the pilot reaches a receiver with every one of its paths open.

That is the switch's leak through its open ports, and the leak of a radio's own transmitter. It adds
to every path alike, so a leak of amplitude ε moves each phase by up to asin ε, and by ε/√2 RMS,
once in calibration and once in measurement. Each direction cosine then moves by about ε / (k r √N),
for N elements whose RMS distance from their centre is r along one axis.
"""

import math
from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from drivers.array.geometry import wavenumber_rad_m
from drivers.array.wiring import PORTS_PER_SWITCH, SignalPath, channels_of
from drivers.dwell import Dwell, DwellPlan
from drivers.pilot.cfar import noise_ceiling
from drivers.pilot.tones import turns
from drivers.pilot.waveform import zadoff_chu
from drivers.support.errors import InputError
from hil.bench.doctor.exam import Exam, Measured
from hil.rig.rig import control_lines_of

_SAMPLES = 1 << 16
_SEGMENT_SAMPLES = 4096  # short enough for any source's phase to hold
_WARN_ABOVE_DB = -23.0  # which moves a phase by up to 4°
_SAME_LEVEL_DB = 0.15


def leakage_of(exam: Exam, levels_db: Mapping[SignalPath, float]) -> Measured:
    """`levels_db` are the paths' levels over their median, against which the leak is given."""
    found = Measured({"leak_db": None})
    firsts = {
        p.receiver: p for p in sorted(levels_db, key=lambda p: p.channels)[::-1] if p.channels
    }
    if exam.live is None or not firsts or exam.pilot.kind == "unknown":
        return found
    leaks = [own for path in firsts.values() if (own := _leak(exam, path, levels_db[path]))]
    if not leaks:
        found.remarks.append(
            "Leakage was not measured: the switch has no open state and no unwired port."
        )
        return found
    leak_db, is_heard = max(leaks)
    amplitude = 10.0 ** (leak_db / 20.0)
    error_deg = _bearing_error_deg(exam, amplitude)
    sender = exam.rig.settings.transmitter
    is_own = sender is not None and sender.uri in (None, exam.settings.uri)
    found.facts |= {"leak_db": leak_db, "leak_heard": is_heard, "leak_error_deg": error_deg}
    way = ", through the switch and from the radio's own transmitter" * is_own
    size = "about" if is_heard else "under"
    text = (
        f"With every path open, the pilot leaks in at {size} {leak_db:z.0f} dB{way}. Expect "
        f"{size} {error_deg:.2g}° of error from that."
    )
    if is_heard and leak_db > _WARN_ABOVE_DB:
        remedy = (
            "Bring the transmit antenna nearer and lower transmitter.gain_db, or use a separate "
            "source."
            if is_own
            else "Use a switch that isolates better, and shield the cable to the receiver."
        )
        found.warnings.append(f"{text} The error bar may not count all of it. {remedy}")
    else:
        found.remarks.append(text)
    return found


def _leak(exam: Exam, path: SignalPath, level_db: float) -> tuple[float, bool] | None:
    """In dB, and whether it stands above the noise; if not, the most that noise could hide."""
    front_end, step = exam.bench.front_end, DwellPlan((path,), _SAMPLES)
    closed = _pilot_power(exam, front_end.capture_held(step, channels_of([path])))[0]
    for state in _open_states(exam):
        with suppress(InputError):  # the switch cannot be put there
            dwell = front_end.capture_held(step, state)
            made = getattr(front_end.switch, "closed", None)
            if any(own.receiver == path.receiver for own in exam.wiring.connected(made or ())):
                continue
            power, hidden = _pilot_power(exam, dwell)
            below_db = 10.0 * math.log10(max(power, hidden) / max(closed, hidden))
            # A driver that does not list its channels may have stayed on its first port.
            if made is not None or abs(below_db) > _SAME_LEVEL_DB:
                return level_db + below_db, power > hidden
    return None


def _open_states(exam: Exam) -> list[frozenset[int]]:
    """Nothing closed, and then each port that has no cable."""
    ports = (
        lines.offset + number * PORTS_PER_SWITCH + port + 1
        for lines in control_lines_of(exam.rig)
        for number, switch in lines.table.items()
        for port in range(len(switch.port_codes) if lines.pin_names else 0)
    )
    return [frozenset(), *(frozenset([c]) for c in ports if c not in exam.wiring.channels)]


def _pilot_power(exam: Exam, dwell: Dwell) -> tuple[float, float]:
    """In the pilot's own bins, less the noise; and the most that noise alone would give."""
    pilot, row = exam.pilot, dwell.samples[0] - dwell.samples[0].mean()
    tone, length = exam.survey.detection.lock.pilot, _SEGMENT_SAMPLES
    offset_hz = tone.offset_hz if tone else pilot.offset_hz
    row = row * turns(offset_hz / (exam.state.sample_rate_hz or 1.0), len(row))
    if pilot.kind == "tone":
        powers = np.abs(np.fft.fft(row.reshape(-1, length) * np.hanning(length))) ** 2
    else:
        periods = row[: len(row) // pilot.length * pilot.length].reshape(-1, pilot.length)
        code = np.fft.fft(zadoff_chu(pilot.length, pilot.root)).conj()
        powers = np.abs(np.fft.ifft(np.fft.fft(periods) * code)) ** 2
    mean = powers.mean(axis=0)
    peak = 0 if pilot.kind == "tone" else int(mean.argmax())
    own, noise = mean.take(peak + np.arange(-2, 3), mode="wrap"), float(np.median(mean))
    by_noise = noise_ceiling(len(own) * len(powers)) / len(powers) - len(own)
    return float((own - noise).sum()), by_noise * noise


def _bearing_error_deg(exam: Exam, amplitude: float) -> float:
    grid = exam.rig.grid
    radius_m = math.sqrt(grid.positions_m(grid.elements).var(axis=0).mean())
    count = min(exam.rig.settings.acquisition.main.count, len(grid.elements))
    reach_rad = wavenumber_rad_m(exam.state.carrier_hz) * radius_m * math.sqrt(count)
    return math.degrees(min(1.0, math.sqrt(2.0) * amplitude / reach_rad))
