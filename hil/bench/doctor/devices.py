"""Whether the libraries load, and the radio and the switch answer."""

from drivers.adi.link import load_pyadi
from drivers.adi.models import MODELS
from hil.bench.doctor.exam import DWELL_SAMPLES, Check, Exam


def check_libraries(exam: Exam) -> Check:
    if exam.settings.driver not in MODELS:
        return Check("libraries", "ok", "the mock needs none")
    return Check("libraries", "ok", f"pyadi-iio {load_pyadi().__version__} found libiio 0.x")


def check_radio(exam: Exam) -> Check:
    exam.open(exam.devices.lock)
    exam.open(exam.devices.radio)
    exam.devices.radio.capture(DWELL_SAMPLES)
    state = exam.state = exam.devices.radio.state()
    return Check(
        "radio",
        "ok",
        f"{exam.settings.driver}, serial {state.serial}, {state.carrier_hz / 1e6:.3f} MHz, "
        f"{(state.sample_rate_hz or 0) / 1e6:.3f} MS/s, gains {list(state.gains_db or ())} dB",
    )


def check_switch(exam: Exam) -> Check:
    switch, settings = exam.devices.switch, exam.rig.settings.switch
    if switch is None or settings is None:
        return Check("switch", "ok", "none: every cable is fixed")
    exam.open(switch)
    for path in {path.receiver: path for path in exam.wiring.paths}.values():
        switch.select(frozenset(path.channels))
    return Check(
        "switch", "ok", f"{settings.driver} on {settings.port or 'the mock'} takes commands"
    )
