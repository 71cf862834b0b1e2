"""A radio as another program left it, and real boards' own descriptions."""

import re
from pathlib import Path

import numpy as np
import pytest

import hil
from tests.support import shared, write_rig

pytestmark = pytest.mark.usefixtures("libiio")
SENDING = {"transmitter": {"gain_db": -20}}


def assert_finds_the_source(emulator, rig=None):
    with hil.Testbed(rig or emulator.rig) as testbed:
        found = testbed.acquire()
    assert found.bearing.direction.separation_deg(emulator.scene.source) < 1
    assert (found.bearing.flags, found.reconnects) == ((), 0)


@pytest.mark.parametrize(
    ("holder", "name", "left", "wanted"),
    [
        (lambda board: board.chips[0].of("OUTPUT", "altvoltage0"), "powerdown", "1", "0"),
        (lambda board: board.chips[0].of("OUTPUT", "altvoltage1"), "powerdown", "1", "0"),
        (lambda board: board.chips[0].attributes, "ensm_mode", "sleep", "fdd"),
        (lambda board: board.chips[0].debug, "loopback", "1", "0"),
        (lambda board: board.chips[0].debug, "bist_tone", "2", "0"),
        (lambda board: board.chips[0].debug, "bist_prbs", "2", "0"),
        (
            lambda board: board.chips[0].of("INPUT", "voltage0"),
            "rf_port_select",
            "TX_MONITOR1",
            "A_BALANCED",
        ),
        (lambda board: board.chips[0].of("OUTPUT", "voltage0"), "rf_port_select", "B", "A"),
        (
            lambda board: board.chips[0].of("OUTPUT", "voltage0"),
            "rf_bandwidth",
            "200000",
            "2500000",
        ),
        (lambda board: board.adc.of("INPUT", "voltage2"), "calibphase", "0.9", "0"),
        (
            lambda board: board.adc.of("INPUT", "voltage0"),
            "sampling_frequency",
            "480000",
            "2499999",
        ),
    ],
)
def test_what_was_left_behind_is_undone(tmp_path, holder, name, left, wanted):
    rig = write_rig(tmp_path, (3, 3), driver="fmcomms2", **SENDING)
    with hil.Emulator(rig, description=shared("iio/fmcomms2-3.xml")) as emulator:
        holder(emulator.radio.board)[name] = left
        assert_finds_the_source(emulator)
        assert holder(emulator.radio.board)[name] == wanted


def test_a_setting_that_will_not_change_is_named(tmp_path):
    with hil.Emulator(write_rig(tmp_path, (3, 3), driver="pluto")) as emulator:
        emulator.radio.board.chips[0].debug["loopback"] = "1"
        write = emulator.radio.write
        emulator.radio.write = lambda *a: None if "loopback" in a[1] else write(*a)
        with pytest.raises(hil.HardwareError, match="loopback of ad9361-phy reads back as 1"):
            hil.Testbed(emulator.rig).__enter__()


def test_an_fmcomms5_stops_its_quadrature_tracking_and_has_both_chips_rechecked(tmp_path):
    rig = write_rig(tmp_path, (4, 4), driver="fmcomms5")
    with hil.Emulator(rig) as emulator, hil.Testbed(emulator.rig) as testbed:
        board = emulator.radio.board
        assert testbed.acquire().bearing.misfit_deg < 1
        assert {chip.of("INPUT", "voltage0")["quadrature_tracking_en"] for chip in board.chips} == {
            "0"
        }
        board.chips[1].of("OUTPUT", "altvoltage0")["frequency"] = "2410000000"
        assert testbed.acquire().reconnects == 1
        emulator.radio.write("iio:device0", ["INPUT", "voltage0", "sampling_frequency"], "3000000")
        assert testbed.acquire().reconnects == 1


@pytest.mark.parametrize("library", [None, object()])
def test_the_doctor_warns_when_the_multichip_sync_cannot_run(tmp_path, monkeypatch, library):
    monkeypatch.setattr("adi.fmcomms5.libad9361", library)
    check = next(hil.diagnose(write_rig(tmp_path, driver="fmcomms5")))
    assert (check.status == "warning", "libad9361" in check.detail) == (library is None,) * 2


@pytest.mark.parametrize(
    ("board", "driver", "refusal"),
    [
        ("adrv9361-z7035", "ad9361", None),
        ("fmcomms2-3", "fmcomms3", None),
        ("fmcomms5", "fmcomms5", None),
        ("adrv9364-z7020", "ad9361", "has 1 of the 2 receivers.*An AD9364 has only one"),
        ("fmcomms4", "pluto", "has 1 of the 2 receivers.*An AD9364 has only one"),
        ("pluto", "pluto", r"fw_setenv mode 2r2t.*not to work on a Pluto\+, an ANTSDR or tezuka"),
    ],
)
def test_each_captured_board_works_or_is_refused_for_a_true_reason(
    tmp_path, board, driver, refusal
):
    rig = write_rig(tmp_path, (4, 4), driver=driver, **SENDING)
    with hil.Emulator(rig, description=shared(f"iio/{board}.xml")) as emulator:
        if refusal is None:
            assert_finds_the_source(emulator)
        else:
            with pytest.raises(hil.HardwareError, match=refusal):
                hil.Testbed(emulator.rig).__enter__()


def test_a_board_with_no_dac_receives_and_says_why_it_cannot_send(tmp_path):
    text = shared("iio/fmcomms2-3.xml").read_text()
    Path("b.xml").write_text(
        re.sub(r'<device id="\S+" name="cf-ad9361-dds.*?</device>', "", text, flags=re.S)
    )
    with hil.Emulator(
        write_rig(tmp_path, (3, 3), driver="fmcomms2"), description="b.xml"
    ) as emulator:
        assert_finds_the_source(emulator)
        with pytest.raises(hil.HardwareError, match="it has no DAC"):
            hil.Testbed(emulator.rig.with_settings(**SENDING)).__enter__()


@pytest.mark.parametrize("name", [None, "bench 2"])
def test_a_board_with_no_serial_does_not_take_another_units_table(tmp_path, name):
    rig, board = write_rig(tmp_path, (3, 3), driver="fmcomms2"), shared("iio/fmcomms2-3.xml")
    with (
        hil.Emulator(rig, description=board) as first,
        hil.Emulator(rig, description=board) as other,
    ):
        here, there = (one.rig.with_settings(radio={"serial": name}) for one in (first, other))
        with hil.Testbed(here) as testbed:
            table = hil.calibrate(here, [hil.take_look(testbed, first.scene.source, 2048)])
        assert_finds_the_source(first, here.with_calibration(table))
        if name:  # the same unit, by its name, at a new address
            assert_finds_the_source(other, there.with_calibration(table))
        with pytest.raises(hil.InputError, match="serial is"):
            assert_finds_the_source(other, other.rig.with_calibration(table))


def test_the_gpo_pins_register_by_register(tmp_path):
    with hil.Emulator(write_rig(tmp_path, (3, 3), driver="pluto", dialect="pluto_gpo")) as emulator:
        written, write = [], emulator.radio.write
        emulator.radio.write = lambda *a: (
            (a[1][-1] == "direct_reg_access" and written.append([int(n, 0) for n in a[2].split()]))
            or write(*a)
        )
        with hil.Testbed(emulator.rig) as testbed:
            testbed.connection.front_end.switch.select(frozenset({102, 303}))
    assert written == [[0x27], [0x27, 0], [0x26], [0x26, 0x10], [0x26], [0x27, 0x90], [0x27]]


def test_a_description_that_is_none_is_refused(rig, cli):
    Path("b.xml").write_text("<context><device id='0' name='xadc'/></context>")
    cli("emulate", rig.path, "--iio", "b.xml").failed(2, "describes no AD936x", "xadc")
    cli("emulate", rig.path, "--iio", rig.path).failed(2, "not an IIO context")


@pytest.mark.parametrize("left", ["0", "1"])
def test_the_quadrature_correction_that_is_held_is_of_the_rigs_own_carrier(tmp_path, left):
    rig = write_rig(tmp_path, (3, 3), driver="pluto", mock={"snr_db": 40})
    with hil.Emulator(rig) as emulator:
        emulator.radio.write("iio:device0", ["OUTPUT", "altvoltage0", "frequency"], "900000000")
        emulator.radio.write("iio:device0", ["INPUT", "voltage0", "quadrature_tracking_en"], left)
        with hil.Testbed(emulator.rig) as testbed:
            power = np.abs(np.fft.fft(testbed.connection.front_end.radio.capture(4096)[0])) ** 2
    assert power[-power.argmax()] < 1e-4 * power.max()
