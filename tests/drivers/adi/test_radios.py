"""The production drivers, through pyadi-iio, libiio and pyserial, against the emulator."""

import os
import shutil
import signal
import subprocess
import sys
from contextlib import closing, contextmanager
from dataclasses import replace

import pytest

import hil
from drivers.support.lock import RigLock
from hil.experiments.simulation import as_mock
from tests.support import (
    HIL,
    directions,
    rms,
    rmse_deg,
    run_process,
    shared,
    skip_unless_ci,
    trials,
    wait_until,
    write_rig,
)

pytestmark = pytest.mark.usefixtures("libiio")
SENDING = {"transmitter": {"gain_db": -20}}


@pytest.fixture
def pluto(tmp_path):
    return write_rig(tmp_path, (5, 5), driver="pluto")


def acquire_from(emulator, sources, **drivers):
    with hil.Testbed(emulator.rig, **drivers) as testbed:
        found = []
        for emulator.scene.source in sources:
            found.append(replace(testbed.acquire(), source=emulator.scene.source))
        return found


def is_silent(radio):
    return not radio.is_sounding and radio.transmit_gain_db <= -41.95


def test_the_shared_pluto_rig_is_as_accurate_as_the_mock():
    rig, sources = hil.load_rig(shared("rigs/pluto-7x7.yaml")), directions(50)
    with hil.Emulator(rig) as emulator:
        found = acquire_from(emulator, sources)
    assert rmse_deg(found) < 1.25 * rms(
        one.bearing.bound_deg for one in trials(as_mock(rig), sources)
    )
    assert not any(one.bearing.flags or one.reconnects for one in found)


@pytest.mark.parametrize("pilot", ["tone", "zadoff_chu"])
@pytest.mark.parametrize("driver", ["pluto", "fmcomms2", "fmcomms5", "adrv9009"])
def test_every_radio_hears_its_own_transmitter(tmp_path, driver, pilot):
    rig = write_rig(tmp_path, (5, 5), driver=driver, pilot={"kind": pilot}, **SENDING)
    with hil.Emulator(rig) as emulator:
        found = acquire_from(emulator, directions(3))
        assert is_silent(emulator.radio)
    for one in found:
        assert one.error_deg < 1
        assert one.bearing.flags == ()
        assert one.bearing.snr_db == pytest.approx(10, abs=3 if pilot == "zadoff_chu" else 0.5)


@pytest.mark.parametrize("over_socket", [False, True])
@pytest.mark.parametrize("dialect", ["scpi", "scpi list", "dowkey", "jfw", "numato", "template"])
def test_every_dialect_finds_the_source(tmp_path, dialect, over_socket):
    switch = {
        "scpi list": {"scpi": {"readback": "list"}},
        "template": {"template": {"boot_delay_s": 0.3}},
    }
    rig = write_rig(
        tmp_path, (5, 5), driver="pluto", dialect=dialect.split()[0], switch=switch.get(dialect, {})
    )
    with hil.Emulator(rig, switch_socket=over_socket) as emulator:
        for one in acquire_from(emulator, directions(2)):
            assert (one.error_deg < 1, one.bearing.flags, one.reconnects) == (True, (), 0)
            assert 0 < one.to_json()["switch_operations"] < 200
        assert emulator.switch.clashes == 0


@pytest.mark.parametrize("left_at", [1, 4, 16])
def test_no_stale_buffer_whatever_the_count_was_left_at(pluto, left_at):
    with hil.Emulator(pluto) as emulator:
        emulator.radio.buffer_count = left_at
        assert max(one.error_deg for one in acquire_from(emulator, directions(3))) < 1


def test_a_queue_that_stayed_long_is_found_out_and_would_give_a_wrong_angle(pluto):
    with hil.Emulator(pluto) as emulator:
        emulator.radio.set_buffer_count = lambda device, count: None  # and iiod still answers 0
        with hil.Testbed(emulator.rig) as testbed:
            buffers = testbed.connection.front_end.radio.buffers
            assert not buffers.is_kept
            assert testbed.acquire().bearing.azimuth_deg == pytest.approx(30, abs=0.3)
            buffers.is_kept = True
            assert "poor_fit" in testbed.acquire().bearing.flags


def test_the_values_read_back_are_the_ones_used_and_recorded(pluto, tmp_path):
    with (
        hil.Emulator(pluto.with_settings(radio={"gain_db": [25.6, 31]})) as emulator,
        hil.Testbed(emulator.rig) as testbed,
    ):
        path = testbed.record(testbed.acquire(), tmp_path)
    expected = hil.RadioState(2_399_999_998, 2_499_999, 2_500_000, (25, 31), "emulated", 36.0)
    assert hil.replay(pluto, path).radio == expected


def test_a_gain_changed_by_another_client_is_restored(pluto):
    with hil.Emulator(pluto) as emulator, hil.Testbed(emulator.rig) as testbed:
        emulator.radio.board.chips[0].of("INPUT", "voltage1")["hardwaregain"] = "12.000000 dB"
        found = testbed.acquire()
    assert (found.reconnects, found.radio.gains_db) == (1, (30, 30))


def test_the_emulator_drops_a_gain_written_under_agc(pluto):
    import iio

    with hil.Emulator(pluto) as emulator:
        attributes = (
            iio.Context(emulator.rig.settings.radio.uri)
            .find_device("ad9361-phy")
            .find_channel("voltage0")
        )
        attributes.attrs["hardwaregain"].value = "55"
        assert attributes.attrs["hardwaregain"].value == "20.000000 dB"


@pytest.mark.parametrize(
    ("emulated", "radio", "words"),
    [
        ({"one_channel": True}, {}, "fw_setenv mode 2r2t"),
        ({}, {"serial": "0042"}, "serial is emulated, but the rig file expects 0042"),
        ({}, {"bandwidth_hz": 40e6}, "rx_rf_bandwidth reads back as 20000000"),
        ({}, {"driver": "adrv9009"}, "it is no ADRV9009"),
    ],
)
def test_the_wrong_radio_is_refused_at_connection(pluto, emulated, radio, words):
    with hil.Emulator(pluto, **emulated) as emulator, pytest.raises(hil.HardwareError, match=words):
        hil.Testbed(emulator.rig.with_settings(radio=radio)).__enter__()


def test_a_stream_shared_with_another_client_gives_no_stale_samples(pluto):
    import adi

    with hil.Emulator(pluto) as emulator:
        other = adi.ad9361(uri=emulator.rig.settings.radio.uri)
        other.rx()
        try:
            assert max(one.error_deg for one in acquire_from(emulator, directions(3))) < 1
            assert emulator.radio.buffer_count == 4
        finally:
            other.rx_destroy_buffer()


@pytest.mark.parametrize("driver", ["pluto", "adrv9009"])
def test_clipping_is_flagged_at_each_radios_own_scale(tmp_path, driver):
    with hil.Emulator(
        write_rig(tmp_path, (3, 3), driver=driver, mock={"level_dbfs": 3})
    ) as emulator:
        assert "clipped" in acquire_from(emulator, directions(1))[0].bearing.flags


def test_the_transmitter_is_untouched_unless_asked_for(pluto):
    with hil.Emulator(pluto) as emulator, hil.Testbed(emulator.rig) as testbed:
        testbed.acquire()
        assert not emulator.radio.is_sounding


@pytest.mark.parametrize("pilot", [{"kind": "tone", "offset_hz": -200e3}, {"kind": "zadoff_chu"}])
def test_a_second_radio_transmits_and_an_exception_silences_it(pluto, pilot):
    rig = pluto.with_settings(
        pilot=pilot, transmitter={"gain_db": -25, "driver": "pluto", "uri": "ip:127.0.0.1:1"}
    )
    with hil.Emulator(rig) as emulator:
        with pytest.raises(ZeroDivisionError), hil.Testbed(emulator.rig) as testbed:
            assert testbed.acquire().bearing.azimuth_deg == pytest.approx(30, abs=0.5)
            assert (emulator.sender.transmit_gain_db, emulator.radio.is_sounding) == (-25, False)
            raise ZeroDivisionError
        assert is_silent(emulator.sender)


@contextmanager
def running(*command):
    process = subprocess.Popen(
        list(map(str, command)),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        # A test run started as a background job would pass on an ignored Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        yield process
    finally:
        process.kill()
        process.communicate()


SCRIPT = (
    "import hil\nt = hil.Testbed(hil.load_rig('e.yaml')).__enter__()\nwhile 1: "
    "print(t.acquire().samples, flush=True)"
)


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize(
    "command",
    [[*HIL, "run", "e.yaml", "--count", 99999], [sys.executable, "-c", SCRIPT]],
    ids=["cli", "script"],
)
def test_a_signal_silences_the_transmitter(pluto, ending, command):
    with hil.Emulator(pluto.with_settings(pilot={"kind": "zadoff_chu"}, **SENDING)) as emulator:
        emulator.write_rig("e.yaml")
        with running(*command) as process:
            assert process.stdout.readline()
            assert not is_silent(emulator.radio)
            process.send_signal(ending)
            assert process.wait(60) in (128 + ending, -signal.SIGINT)
        assert is_silent(emulator.radio)


def test_a_transmitter_that_cannot_be_reached_is_reported(pluto):
    with (
        hil.Emulator(pluto.with_settings(**SENDING)) as emulator,
        pytest.raises(hil.HardwareError, match="MAY STILL BE TRANSMITTING"),
        hil.Testbed(emulator.rig),
    ):
        emulator.faults.always("radio_drop")


def test_set_up_that_fails_half_way_undoes_itself(pluto, tmp_path):
    import psutil

    with hil.Emulator(pluto.with_settings(**SENDING)) as emulator:
        descriptors = psutil.Process().num_fds()
        with pytest.raises(hil.HardwareError, match="no-such-port"):
            hil.Testbed(
                emulator.rig.with_settings(switch={"port": str(tmp_path / "no-such-port")})
            ).__enter__()
        assert not emulator.radio.is_sounding
        wait_until(lambda: psutil.Process().num_fds() <= descriptors)
        assert acquire_from(emulator, directions(1))[0].error_deg < 1


def test_a_second_process_cannot_take_the_rig(pluto):
    with hil.Emulator(pluto) as emulator:
        emulator.write_rig("e.yaml")
        with hil.Testbed(emulator.rig) as testbed:
            run_process(*HIL, "run", "e.yaml").failed(3, "in use by another hil process")
            assert testbed.acquire().reconnects == 0
        assert run_process(*HIL, "run", "e.yaml", "--json").results


def test_a_switch_cannot_be_taken_under_another_name(pluto):
    with hil.Emulator(pluto) as emulator, hil.Emulator(pluto) as other:
        terminal = os.path.realpath(emulator.rig.settings.switch.port)
        with hil.Testbed(emulator.rig) as testbed:
            with pytest.raises(hil.HardwareError, match="no other program has it"):
                hil.Testbed(other.rig.with_settings(switch={"port": terminal})).__enter__()
            assert testbed.acquire().reconnects == 0


def test_a_replugged_switch_keeps_its_lock_and_frees_its_old_terminal(tmp_path):
    ours, theirs, old, new = (tmp_path / name for name in ("ours", "theirs", "tty0", "tty1"))
    old.touch()
    new.touch()
    ours.symlink_to(old)
    with closing(RigLock([str(ours)])) as lock, closing(RigLock([str(theirs)])) as neighbour:
        lock.open()
        ours.unlink()
        ours.symlink_to(new)
        theirs.symlink_to(old)
        neighbour.open()
        with pytest.raises(hil.HardwareError, match="in use"):
            RigLock([str(ours)]).open()


@pytest.mark.parametrize("driver", ["pluto", "fmcomms5", "adrv9009"])
def test_iio_info_reads_the_emulator(tmp_path, driver):
    if shutil.which("iio_info") is None:
        skip_unless_ci("iio_info is missing: sudo apt-get install libiio-utils")
    with hil.Emulator(write_rig(tmp_path, driver=driver)) as emulator:
        ran = run_process("iio_info", "-u", emulator.rig.settings.radio.uri)
    assert ran.status == 0
    assert "hardwaregain value: 20.000000 dB" in ran.out
    assert "ERROR" not in ran.out + ran.err


@pytest.mark.parametrize("error", ["ImportError", "OSError", "AttributeError", None])
def test_a_broken_libiio_gives_the_install_command_and_spares_the_mock(pluto, rig, tmp_path, error):
    (tmp_path / "iio.py").write_text(
        f"raise {error}('no library')" if error else "version = (1, 0, '')"
    )
    (tmp_path / "adi.py").write_text("")
    run_process(*HIL, "run", pluto.path).failed(3, "apt-get install libiio0", "pylibiio<1")
    if error == "OSError":
        (live,) = run_process(*HIL, "run", rig.path, "--json", "--record", "out").results
        assert run_process(*HIL, "run", rig.path, "--json", "--replay", live["recording"]).results
