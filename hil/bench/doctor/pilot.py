"""Whether the pilot arrives, and is what the rig file says."""

import math
from statistics import median

import numpy as np

from drivers.dwell import Dwell, DwellPlan
from drivers.frontend import SwitchedFrontEnd
from drivers.pilot.matched_filter import MatchedFilter
from drivers.pilot.reading import detected
from drivers.pilot.waveform import DC_GUARD_HZ
from drivers.support.errors import HardwareError, InputError, NoSignalError
from hil.bench.calibrating import read_either_way
from hil.bench.doctor.exam import DWELL_SAMPLES, Check, Exam
from hil.bench.scans import linking_groups
from hil.control.acquisition import SCAN

_LOW_SNR_DB = -10.0


def check_pilot(exam: Exam) -> Check:
    exam.open(exam.devices.transmitter)
    pilot, state = exam.rig.settings.pilot, exam.state
    groups = linking_groups(exam.rig)
    front_end = SwitchedFrontEnd(exam.wiring, exam.devices.radio, exam.devices.switch)
    dwells = front_end.capture([DwellPlan(group, DWELL_SAMPLES) for group in groups], SCAN)
    if any("clipped" in dwell.flags for dwell in dwells):
        raise HardwareError("the converters clip. Lower radio.gain_db or the source's power.")
    exam.readings, conjugated = read_either_way(pilot, state, dwells)
    if conjugated:
        raise InputError(
            "the pilot's spectrum is mirrored: the IQ is conjugated, or pilot.offset_hz has "
            "the wrong sign."
        )
    live = [
        r
        for r in exam.readings
        if r.leading > 50.0 * r.snapshots**0.5 * r.noise + r.snapshots * r.noise
    ]
    if not live:
        raise NoSignalError(_why_no_pilot(exam, dwells))
    power = median(r.energy / (r.samples * len(r.paths)) for r in live)
    facts = {
        "level_dbfs": 10.0 * math.log10(power),
        "snr_db": 10.0 * math.log10(power / median(r.noise for r in live)),
    }
    detail = f"{facts['level_dbfs']:.1f} dBFS, SNR {facts['snr_db']:.1f} dB per sample"
    if pilot.kind == "tone":
        found_hz = facts["offset_hz"] = median(r.offset_hz or 0.0 for r in live)
        detail += (
            f", at {found_hz / 1e3:+.2f} kHz ({found_hz - pilot.offset_hz:+.0f} Hz from nominal)"
        )
        if abs(found_hz) < DC_GUARD_HZ:
            raise InputError(f"{detail}: too near DC. Retune the source or move pilot.offset_hz.")
    if facts["snr_db"] < _LOW_SNR_DB:
        return Check(
            "pilot",
            "warning",
            f"{detail}. Raise the source's power or the sample counts.",
            0,
            facts,
        )
    return Check("pilot", "ok", detail, 0, facts)


def _why_no_pilot(exam: Exam, dwells: list[Dwell]) -> str:
    pilot = exam.rig.settings.pilot
    if pilot.kind == "tone":
        anywhere = pilot.model_copy(update={"search_hz": exam.state.sample_rate_hz})
        if detected(readings := MatchedFilter(anywhere, exam.state).read(dwells)):
            found_hz = median(reading.offset_hz or 0.0 for reading in readings)
            return (
                f"the only tone is at {found_hz / 1e3:+.1f} kHz, not near "
                f"{pilot.offset_hz / 1e3:+.1f} "
                "kHz. Retune the source, or change pilot.offset_hz or pilot.search_hz."
            )
    level_dbfs = 10.0 * math.log10(max(float(np.mean(np.abs(dwells[0].samples) ** 2)), 1e-20))
    return (
        f"there is only noise, at {level_dbfs:.0f} dBFS. Turn the source on and check its "
        "frequency."
    )
