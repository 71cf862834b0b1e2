"""Hamlib's own rotctld, driving a controller on a pty that speaks as its back ends expect."""

import json
import re
import shutil
import signal
import socket
import subprocess
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

import hil
from tests.drivers.switches.stand_in import pty_answering
from tests.support import HIL, saved, skip_unless_ci, wait_until

EASYCOMM, GS232B = 202, 603


class Controller:
    """Easycomm II (easycomm.c) or GS-232B (gs232b.c). It jams on reaching `jams_at`."""

    def __init__(self, speed_deg_s=600.0, on_turn=lambda azimuth: None):
        self.azimuth = self.target = 0.0
        self.jams_at, self.stops, self.is_mute = None, 0, False
        self._speed, self._on_turn, self._since = speed_deg_s, on_turn, time.monotonic()

    def __call__(self, line):
        reach, self._since = self._speed * (time.monotonic() - self._since), time.monotonic()
        self.azimuth += min(reach, max(-reach, self.target - self.azimuth))
        self.azimuth = min(self.azimuth, self.jams_at or 999)
        self._on_turn(self.azimuth)
        line = line.strip()
        if move := re.match(r"AZ(-?[\d.]+) EL|W(\d{3}) ", line):
            self.target = float(move[1] or move[2])
        elif line in ("SA SE", "S"):
            self.target, self.stops = self.azimuth, self.stops + 1
        elif line == "AZ EL" and not self.is_mute:
            return f"AZ{self.azimuth:.1f} EL0.0\n"
        elif line == "C2":
            return f"AZ={round(self.azimuth):03}  EL=000\r\n"
        return None


@contextmanager
def behind_rotctld(controller, model=EASYCOMM):
    if shutil.which("rotctld") is None:
        skip_unless_ci("rotctld is missing")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]

    def listens():
        with suppress(OSError), socket.create_connection(("127.0.0.1", port), 5):
            return True

    with pty_answering(controller) as device:
        command = ["rotctld", "-T", "127.0.0.1", "-t", port, "-m", model, "-r", device]
        with subprocess.Popen(map(str, command)) as daemon:
            try:
                wait_until(listens)
                yield f"socket://127.0.0.1:{port}", daemon
            finally:
                daemon.kill()


def ring(radio="mock", **positioner):
    files = hil.init_rig(radio=radio, circle=8, polar_deg=90, positioner="rotctld")
    return hil.load_rig(files[0]).with_settings(
        positioner={"settle_s": 0, "stall_s": 1, **positioner}
    )


@pytest.mark.usefixtures("libiio")
def test_a_sweep_a_stall_and_a_resume(cli):
    with hil.Emulator(ring("pluto")) as emulator:
        controller = Controller(
            on_turn=lambda at: setattr(emulator.scene, "source", hil.Direction(at, 90))
        )
        with behind_rotctld(controller) as (port, _):
            saved(emulator.rig.with_settings(positioner={"port": port}), "rig.yaml")
            assert cli("doctor", "rig.yaml", "--json").results[-1]["limits_deg"] == [[0, 360]]
            command = ["calibrate", "rig.yaml", "--sweep", 6, "--samples", 2048, "--json"]
            controller.jams_at = 150
            cli(*command).failed(
                3, "stalled at 150.0° on its way to 180.0°", "same command resumes"
            )
            wait_until(lambda: controller.target == 150)
            controller.jams_at = None
            (report,) = cli(*command).results
            assert (report["directions"], report["resumed"], report["warnings"]) == (6, 3, [])
            assert report["drift_rms_deg"] < 1
            with hil.Testbed(hil.load_rig("rig.yaml")) as testbed:
                assert testbed.turn_to(hil.Direction(77.77, 90)) == hil.Direction(77.8, 90)
                # The switch's leak of -40 dB is worth a few tenths of a degree on so small a ring.
                assert testbed.acquire().bearing.azimuth_deg == pytest.approx(77.8, abs=1)
    assert not Path("calibration.sweep.jsonl").exists()


def test_a_gs232_rounds_and_is_kept_from_going_the_long_way_round():
    with behind_rotctld(controller := Controller(100), GS232B) as (port, _):
        with hil.Testbed((rig := ring(port=port)).with_calibration(None)) as testbed:
            assert testbed.turn_to(hil.Direction(20.4, 90)).azimuth_deg == 20
        limited = rig.with_calibration(None).with_settings(positioner={"limits_deg": [-40, 40]})
        with hil.Testbed(limited) as testbed, pytest.raises(hil.HardwareError, match="ran past"):
            testbed.turn_to(hil.Direction(350, 90))
        wait_until(lambda: controller.target < 180)


def test_a_silent_controller_and_a_lost_daemon_are_named():
    with behind_rotctld(controller := Controller()) as (port, daemon):
        rig = ring(port=port).with_calibration(None)
        daemon.send_signal(signal.SIGSTOP)
        *_, check = hil.diagnose(rig.with_settings(positioner={"timeout_s": 0.2}))
        assert "no reply came within 0.2 s" in check.detail
        daemon.send_signal(signal.SIGCONT)
        with hil.Testbed(rig) as testbed:
            controller.is_mute = True
            with pytest.raises(hil.HardwareError, match="controller did not answer"):
                testbed.turn_to(hil.Direction(10, 90))
            daemon.kill()
            with pytest.raises(hil.HardwareError, match="connection was lost"):
                testbed.turn_to(hil.Direction(10, 90))


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM])
def test_it_is_stopped_when_the_program_is(ending):
    with behind_rotctld(controller := Controller(5)) as (port, _):
        saved(ring(port=port), "rig.yaml")
        with subprocess.Popen([*HIL, "calibrate", "rig.yaml", "--sweep", "4"]) as running:
            wait_until(lambda: controller.target == 90)
            running.send_signal(ending)
        wait_until(lambda: controller.stops)
    assert controller.target < 45
    _, first = map(json.loads, Path("calibration.sweep.jsonl").read_text().splitlines())
    assert first["readings_deg"] == [0]
