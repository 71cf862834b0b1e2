"""Whether the pilot arrives, is what the rig file says, and has the band to itself."""

import math
from dataclasses import replace
from statistics import median
from typing import Any

from drivers.capture.refusal import RefusedError
from drivers.pilot.band import band_spectrum, noise_floor
from drivers.pilot.detection import SWAPPED_IQ, Detection
from drivers.pilot.waveform import Pilot
from drivers.support.errors import HardwareError, InputError, NoSignalError
from drivers.support.interrupts import unwinding_on_termination
from hil.bench.calibrating.scans import linking_groups
from hil.bench.calibrating.survey import Survey, survey_of
from hil.bench.doctor.exam import DWELL_SAMPLES, Check, Exam, Live
from hil.bench.doctor.sequencer import stepping_of

_LOW_SNR_DB = -10.0
_CLEAR_SNR = 50.0  # after integration: the pilot is there, even if only one receiver has it
_SPECTRUM_BINS = 64
_REMEDIES = {
    "interference": (
        "Another transmitter is heard. Make sure that the marked signal is your pilot by turning "
        "it off; a quieter carrier or a zadoff_chu pilot avoids the doubt."
    ),
    "pilot_missed": "The pilot comes and goes. Dwells that it misses will be repeated.",
    "schedule_misfit": "The signal steps inside the slots. Raise the sequencer's settle_us.",
}


def check_pilot(exam: Exam) -> Check:
    """Of the first pilot that is heard, with a word on each of the others."""
    if exam.live is not None:
        exam.scan = _scan(exam, exam.live)
    rate_hz, pilots = exam.state.sample_rate_hz or 1.0, exam.rig.settings.every_pilot
    if isinstance(refusal := exam.scan, RefusedError):
        stepping = stepping_of(exam)
        band: dict[str, Any] = {
            "spectrum": band_spectrum(refusal.dwells, rate_hz, _SPECTRUM_BINS),
            "strangers": [],
        }
        detail = " ".join([str(refusal), *stepping.warnings])
        return Check("pilot", "failed", detail, refusal.exit_status, band | stepping.facts)
    detections = exam.survey.detector.detections()
    if first := next((number for number, own in enumerate(detections) if own.proven), 0):
        exam.scan, exam.pilot = (
            survey_of(exam.survey.detector, exam.survey.radio, first),
            pilots[first],
        )
    survey, sign = exam.survey, -1.0 if exam.survey.conjugated else 1.0
    check = _judged(survey, survey.detection, exam.pilot)
    band = {
        "spectrum": band_spectrum(survey.dwells, rate_hz, _SPECTRUM_BINS),
        "strangers": [
            {"offset_hz": sign * tone.offset_hz, "level_dbfs": _decibels(tone.power)}
            for tone in survey.detection.interferers
        ],
    }
    check = replace(check, facts=band | check.facts)
    if len(pilots) == 1 or check.status == "failed":
        return check
    names = exam.rig.settings.pilot_names
    each = zip(names, detections, pilots, strict=True)
    users = {name: _judged(survey, detection, pilot) for name, detection, pilot in each}
    return replace(
        check,
        status="ok" if all(own.status == "ok" for own in users.values()) else "warning",
        detail=" | ".join(f"{name}: {own.detail}" for name, own in users.items()),
        facts=check.facts
        | {"users": [{"pilot": n, "status": own.status, **own.facts} for n, own in users.items()]},
    )


def _scan(exam: Exam, live: Live) -> Survey | RefusedError:
    if live.devices.transmitter is not None:
        live.held.enter_context(unwinding_on_termination())
    live.open(live.devices.transmitter)
    live.held.callback(live.front_end.close)  # which also undoes a retune
    if exam.rig.settings.acquisition.hops is not None:
        live.front_end.tune(exam.rig.carriers_hz[0])  # the source need not be on the centre
    try:
        return live.surveyor.survey(linking_groups(exam.rig), DWELL_SAMPLES)
    except RefusedError as error:
        return error


def _judged(survey: Survey, detection: Detection, pilot: Pilot) -> Check:
    facts: dict[str, Any] = {}

    def failed(detail: str, status: int) -> Check:
        return Check("pilot", "failed", detail, status, facts)

    if any("clipped" in dwell.flags for dwell in survey.dwells):
        detail = "the converters clip. Lower radio.gain_db or the source's power."
        return failed(detail, HardwareError.exit_status)
    if survey.conjugated:
        return failed(SWAPPED_IQ, InputError.exit_status)
    live = [
        r
        for r in detection.readings
        if r.usable and (detection.proven or r.energy > _CLEAR_SNR * r.noise)
    ]
    if not detection.proven and 2 * len(live) <= len(detection.readings):
        detail = (
            f"{detection.reason()} Turn the source on, and check its frequency against "
            "pilot.offset_hz."
        )
        return failed(detail, NoSignalError.exit_status)
    power = median(r.energy / (r.samples * len(r.paths)) for r in live)
    facts["level_dbfs"] = _decibels(power)
    # A reading's noise is that beside the pilot, which counts the source's own faint spurs.
    noise = min(median(r.noise for r in live), noise_floor(survey.dwells))
    facts["snr_db"] = _decibels(power / noise)
    detail = f"{facts['level_dbfs']:.1f} dBFS, SNR {facts['snr_db']:z.1f} dB per sample"
    if pilot.kind == "tone" and (tone := detection.lock.pilot) is not None:
        facts["offset_hz"] = tone.offset_hz
        detail += (
            f", at {tone.offset_hz / 1e3:+.2f} kHz ({tone.offset_hz - pilot.offset_hz:+.0f} Hz "
            "from nominal)"
        )
    if "pilot_near_dc" in detection.flags:
        detail += ": too near DC. Retune the source or move pilot.offset_hz."
        return failed(detail, InputError.exit_status)
    flags = {*detection.flags, *(flag for dwell in survey.dwells for flag in dwell.flags)}
    remedies = [remedy for flag, remedy in _REMEDIES.items() if flag in flags]
    if facts["snr_db"] < _LOW_SNR_DB:
        remedies.append("Raise the source's power or the sample counts.")
    if remedies:
        return Check("pilot", "warning", f"{detail}. {' '.join(remedies)}", 0, facts)
    return Check("pilot", "ok", detail, 0, facts)


def _decibels(power: float) -> float:
    return 10.0 * math.log10(max(power, 1e-20))
