"""Every fault ends in a repeated acquisition or in exit status 3, never in a wrong angle."""

import pytest

import hil
from drivers.emulators.faults import CAPTURE_FAULTS, RADIO_FAULTS, SWITCH_FAULTS
from tests.support import write_rig

pytestmark = pytest.mark.usefixtures("libiio")
REPORTED = [*RADIO_FAULTS, *CAPTURE_FAULTS, *SWITCH_FAULTS, "switch_disobedient"]


def impatient(folder, dialect="scpi", **sections):
    switch = {"timeout_s": 0.3} | (
        {"template": {"boot_delay_s": 0}} if dialect == "template" else {}
    )
    return write_rig(
        folder,
        (5, 5),
        driver="pluto",
        dialect=dialect,
        radio={"timeout_s": 0.4},
        switch=switch,
        **sections,
    )


def assert_recovers(rig, fault, after):
    with hil.Emulator(rig) as emulator, hil.Testbed(emulator.rig) as testbed:
        testbed.prepare()
        emulator.faults.once(fault, after)
        found = testbed.acquire()
        assert emulator.faults.struck == {fault: 1}
        # On one line, a relay that fails to open is found only after the next has closed.
        confirmed = all(own.confirm_break for own in rig.settings.controllers)
        assert emulator.switch.clashes <= (fault == "switch_disobedient" and not confirmed)
    assert found.reconnects >= 1
    assert found.bearing.direction.separation_deg(emulator.scene.source) < 1
    assert found.bearing.flags == ()


@pytest.mark.parametrize("after", [1, 10])
@pytest.mark.parametrize("fault", REPORTED)
def test_a_passing_fault_is_followed_by_a_new_acquisition(tmp_path, fault, after):
    assert_recovers(impatient(tmp_path, transmitter={"gain_db": -20}), fault, after)


@pytest.mark.parametrize(
    "fault", ["switch_late", "switch_partial", "switch_garbled", "switch_disobedient"]
)
@pytest.mark.parametrize("dialect", ["dowkey", "jfw", "numato", "template"])
def test_every_dialect_gets_back_into_step(tmp_path, dialect, fault):
    assert_recovers(impatient(tmp_path, dialect), fault, 5)


@pytest.mark.parametrize("after", range(4))
def test_a_confirmed_break_never_closes_two_paths(tmp_path, after):
    rig = impatient(tmp_path).with_settings(switch={"confirm_break": True})
    assert_recovers(rig, "switch_disobedient", after)


def test_a_stall_while_a_full_buffer_is_closed_costs_only_time(tmp_path):
    with hil.Emulator(impatient(tmp_path)) as emulator, hil.Testbed(emulator.rig) as testbed:
        testbed.acquire()
        testbed.connection.front_end.radio.buffers.is_kept = False
        emulator.faults.once("radio_stall", after=3)  # CLOSE, OPEN, READBUF, then CLOSE
        assert testbed.acquire().bearing.azimuth_deg == pytest.approx(30, abs=0.3)
        assert emulator.faults.struck == {"radio_stall": 1}


def test_a_radio_that_restarted_gets_its_settings_back(tmp_path):
    with hil.Emulator(impatient(tmp_path)) as emulator, hil.Testbed(emulator.rig) as testbed:
        before = testbed.acquire().radio
        for channel in ("voltage0", "voltage1"):
            emulator.radio.board.chips[0].of("INPUT", channel).update(
                gain_control_mode="slow_attack", sampling_frequency="30720000"
            )
        emulator.radio.buffer_count = 4
        emulator.faults.once("radio_drop")
        assert testbed.acquire().radio == before
        assert (emulator.radio.buffer_count, emulator.radio.state().sample_rate_hz) == (
            1,
            before.sample_rate_hz,
        )


@pytest.mark.parametrize("fault", REPORTED)
def test_a_lasting_fault_ends_in_exit_status_3_naming_the_device(tmp_path, cli, fault):
    with hil.Emulator(impatient(tmp_path).with_settings(radio={"reconnects": 1})) as emulator:
        emulator.write_rig("e.yaml")
        emulator.faults.always(fault, after=100 if fault in RADIO_FAULTS else 16)
        ran = cli("run", "e.yaml", "--json")
    settings = emulator.rig.settings
    ran.failed(3, settings.radio.uri if fault.startswith("radio") else settings.switch.port)
    assert len(ran.err.splitlines()) == 1, ran.err


def test_a_switch_that_lies_gives_no_confident_wrong_angle(tmp_path):
    with hil.Emulator(impatient(tmp_path)) as emulator, hil.Testbed(emulator.rig) as testbed:
        emulator.faults.always("switch_lying", 0.1)
        found = [testbed.acquire().bearing for _ in range(20)]
    assert sum(bearing.misfit_deg > 8 or bool(bearing.flags) for bearing in found) > 5
    for bearing in found:
        error_deg = bearing.direction.separation_deg(emulator.scene.source)
        assert bearing.flags or error_deg < min(5, max(1, bearing.radius95_deg))
