"""Whether the libraries load, and the devices answer."""

from drivers.adi.link import can_sync_chips, load_pyadi
from drivers.adi.models import MODELS
from drivers.mock.devices import MockSwitch
from drivers.positioners.drive import named, spans
from drivers.positioners.route import spread
from drivers.switches.sequencer import SerialSequencer
from drivers.switches.switch import SteppedSwitch
from hil.bench.doctor.exam import DWELL_SAMPLES, Check, Exam

_LEAST_SWEEP = 3


def check_libraries(exam: Exam) -> Check:
    if exam.settings.driver not in MODELS:
        return Check("libraries", "ok", "the mock needs none")
    detail = f"pyadi-iio {load_pyadi().__version__} found libiio 0.x"
    if len(MODELS[exam.settings.driver].chips) > 1 and not can_sync_chips():
        remedy = (
            "but not libad9361, so the multichip sync cannot run and the chips' samples may be "
            "out of step. Install it: sudo apt-get install libad9361-0 && pip install pylibad9361"
        )
        return Check("libraries", "warning", f"{detail}, {remedy}")
    return Check("libraries", "ok", detail)


def check_radio(exam: Exam) -> Check:
    radio = exam.bench.devices.radio
    exam.bench.open(exam.bench.devices.lock)
    exam.bench.open(radio)
    radio.capture(DWELL_SAMPLES)
    state = exam.state = radio.state()
    return Check(
        "radio",
        "ok",
        f"{exam.settings.driver}, serial {state.serial}, {state.carrier_hz / 1e6:.3f} MHz, "
        f"{(state.sample_rate_hz or 0) / 1e6:.3f} MS/s, gains {list(state.gains_db or ())} dB",
    )


def check_switch(exam: Exam) -> Check:
    switch, controllers = exam.bench.devices.switch, exam.rig.settings.controllers
    if switch is None or not controllers:
        return Check("switch", "ok", "none: every cable is fixed")
    exam.bench.open(switch)
    for path in {path.receiver: path for path in exam.wiring.paths}.values():
        switch.select(frozenset(path.channels))
    if isinstance(switch, MockSwitch):
        return Check("switch", "ok", "simulated, like the radio: no port was opened")
    if not isinstance(switch, SteppedSwitch | SerialSequencer):
        return Check("switch", "ok", f"your own driver, {type(switch).__name__}, raised no error")
    names = [
        f"{own.model or own.driver}{f' on {own.port}' if own.port else ''}" for own in controllers
    ]
    if unconfirmed := [
        n for n, own in zip(names, controllers, strict=True) if not own.confirms_moves
    ]:
        detail = (
            f"nothing confirms a move of {', '.join(unconfirmed)}, so hil only waits for the "
            "bytes to leave and for settle_ms. Give the template an ack or a query if the "
            "firmware has one."
        )
        return Check("switch", "warning", detail)
    return Check("switch", "ok", f"{', '.join(names)} takes commands")


def check_positioner(exam: Exam) -> Check:
    """It is read, and not moved: a sweep shows whether it turns, and which way."""
    settings = exam.rig.settings.positioner
    assert settings is not None
    if settings.driver == "manual":
        return Check("positioner", "ok", "turned by hand, so there is nothing to connect to")
    exam.bench.held.callback(exam.bench.turning.close)
    drive = exam.bench.turning.drive
    readings = drive.read()
    spread(settings, drive.limits, _LEAST_SWEEP)
    source = drive.source_at(readings)
    detail = (
        f"{'the simulated one' if settings.driver == 'mock' else settings.title} reads "
        f"{named(readings)}, which puts the source at {source}. It may turn {spans(drive.limits)}."
    )
    facts = {"readings_deg": readings, "limits_deg": drive.limits, "source": source.to_json()}
    return Check("positioner", "ok", detail, 0, facts)
