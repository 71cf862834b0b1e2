"""What the doctor measures on a new bench, and what a fault leaves behind."""

import json
import logging
import re
import shutil
import subprocess
import zipfile
from pathlib import Path

import pytest

import hil
from tests.support import HIL, directions, rms, saved, trials, wait_until, write_rig

BOTH = pytest.mark.parametrize("layout", ["reference", "single"])


def checked(rig, name="elements"):
    return next(check for check in hil.diagnose(rig) if check.name == name)


@pytest.mark.parametrize("pilot", ["tone", "zadoff_chu"])
@pytest.mark.parametrize(("leak_db", "status"), [(-32, "ok"), (-14, "warning")])
def test_the_radios_own_leak_is_measured(tmp_path, pilot, leak_db, status):
    mock = {"transmitter_leak_db": leak_db, "random_phases": True}
    rig = write_rig(
        tmp_path, (3, 3), mock=mock, transmitter={"gain_db": -20}, pilot={"kind": pilot}
    )
    check = checked(rig)
    assert (check.status, "own transmitter" in check.detail) == (status, True)
    assert check.facts["leak_db"] == pytest.approx(leak_db, abs=1.5)


def test_the_error_to_expect_from_a_leak_is_about_the_true_one(tmp_path):
    rig = write_rig(
        tmp_path,
        (2, 4),
        "single",
        mock={"transmitter_leak_db": -20, "random_phases": True, "snr_db": 30},
    )
    with hil.Testbed(rig) as testbed:
        table = hil.calibrate(rig, [hil.take_look(testbed, testbed.scene.source, 2048)])
    error_deg = rms(
        one.error_deg for one in trials(rig.with_calibration(table), directions(20, 35))
    )
    assert 0.4 < checked(rig).facts["leak_error_deg"] / error_deg < 2.5


def test_with_no_leak_it_gives_a_limit(rig):
    facts = checked(rig).facts
    assert (facts["leak_heard"], facts["leak_db"] < -35) == (False, True)


@pytest.mark.usefixtures("libiio")
@pytest.mark.parametrize(("size", "is_measured"), [((2, 4), False), ((2, 3), True)])
def test_a_switch_with_no_open_state_is_opened_on_an_unwired_port(tmp_path, size, is_measured):
    rig = write_rig(tmp_path, size, "single", "pluto", mock={"isolation_db": 20})
    with hil.Emulator(rig) as emulator:
        check = checked(emulator.rig)
    assert ("Leakage was not measured" not in check.detail) == is_measured
    assert not is_measured or -25 < check.facts["leak_db"] < -5  # six leaks of -20 dB


@BOTH
@pytest.mark.parametrize(
    ("percent", "settle_us"), [(0.3, 0), (-0.1, 7), (0, 30), (10, 0), (0, 120)]
)
def test_a_sequencers_clock_and_settling_are_measured(tmp_path, layout, percent, settle_us):
    mock = {"clock_error_percent": percent, "settle_ms": settle_us / 1e3, "random_phases": True}
    rig = write_rig(tmp_path, (3, 3), layout, dialect="sequencer", mock=mock)
    (check,) = (own for own in hil.diagnose(rig) if "clock_error_percent" in own.facts)
    assert check.facts["clock_error_percent"] == pytest.approx(percent, abs=0.02)
    assert check.facts["settling_ms"] == pytest.approx(settle_us / 1e3, abs=0.005)
    assert ("too much" in check.detail, "too short" in check.detail) == (
        percent > 1,
        settle_us > 20,
    )
    if layout == "single" and percent > 1:
        assert sum(check.facts["rejected_buffers"].values()) == 5
        assert "the signal changed inside the slots" in check.detail


@pytest.mark.parametrize("absent", [None, "ann", "bob"])
def test_each_user_is_checked_and_none_is_an_interferer(tmp_path, absent):
    offsets_hz = {"ann": 2e5, "bob": -4e5, "cat": 7e5}
    pilots = [{"name": name, "kind": "tone", "offset_hz": hz} for name, hz in offsets_hz.items()]
    users = {absent: {"azimuth_deg": 0, "polar_deg": 30, "source_on": False}} if absent else {}
    checks = list(
        hil.diagnose(write_rig(tmp_path, (3, 3), pilot=None, pilots=pilots, mock={"users": users}))
    )
    assert [own.status for own in checks[3:]] == ["warning" if absent else "ok", "ok", "ok"]
    found = {own["pilot"]: own.get("offset_hz") for own in checks[3].facts["users"]}
    assert found == {
        n: None if n == absent else pytest.approx(hz + 1700, abs=50) for n, hz in offsets_hz.items()
    }
    assert checks[3].facts["strangers"] == []


def test_a_mock_radios_sequencer_is_not_said_to_answer(tmp_path):
    detail = checked(write_rig(tmp_path, (2, 4), "single"), "switch").detail
    assert ("no port was opened" in detail, "/dev/" in detail) == (True, False)


@pytest.mark.usefixtures("libiio")
def test_the_trace_has_every_exchange_and_the_cause_of_each_retry(tmp_path, cli):
    with hil.Emulator(
        write_rig(tmp_path, (3, 3), driver="pluto", radio={"reconnects": 1})
    ) as emulator:
        emulator.write_rig("e.yaml")
        emulator.faults.once("radio_short", after=15)
        ran = cli("run", "e.yaml", "--trace", "t.log")
        assert (ran.status, ran.err) == (0, "")
        sent = sum(
            len(eval(own)) for own in re.findall(r" [<>] (b'.*')$", Path("t.log").read_text(), re.M)
        )
        assert sent == pytest.approx(emulator.switch_ports[0].traffic.bytes, abs=10)
        emulator.faults.always("radio_drop", after=150)
        cli("run", "e.yaml", "--count", 50, "--trace", "t.log")
    lines = Path("t.log").read_text().splitlines()
    assert all(re.match(r"# hil trace|\d\d:\d\d:\d\d\.\d{6} \S", line) for line in lines)
    for words in (
        "> set rx_lo to 2400000000",
        "< a buffer of",
        "fault: radio",
        "retry: reconnecting",
        "libiio: ",
    ):
        assert any(words in line for line in lines), words
    assert " error: radio" in lines[-1]
    cli("run", "e.yaml", "--trace", "e.yaml").failed(2, "is no trace")


def test_python_gets_it_through_logging_and_only_when_asked(rig, caplog):
    with hil.Testbed(rig) as testbed:
        testbed.acquire()
        assert not caplog.records
        with caplog.at_level(logging.DEBUG, "hil.trace"):
            dwells = testbed.acquire().dwells
    assert len(caplog.records) == len(dwells)


@pytest.mark.usefixtures("libiio")
def test_a_kill_leaves_the_exchange_that_hung(tmp_path):
    with hil.Emulator(
        write_rig(tmp_path, (3, 3), driver="pluto", switch={"timeout_s": 30})
    ) as emulator:
        emulator.write_rig("e.yaml")
        emulator.faults.always("switch_silent")
        with subprocess.Popen([*HIL, "run", "e.yaml", "--trace", "t.log"]) as running:
            wait_until(lambda: emulator.faults.struck)
            running.kill()
    assert re.search(r"switch scpi on \S+ > b'", Path("t.log").read_text().splitlines()[-1])


@pytest.mark.parametrize(
    ("layout", "mock"),
    [
        ("reference", {"source_on": False}),
        ("reference", {"conjugate_iq": True}),
        ("single", {"source_on": False}),
        ("single", {"clock_error_percent": 10}),
    ],
)
def test_a_refusal_is_recorded_and_replays_as_the_same(tmp_path, cli, layout, mock):
    rig = write_rig(tmp_path, (3, 3), layout, mock=mock)
    live = cli("run", rig.path, "--record", "kept")
    live.failed(4, "recorded as")
    # Worked out again from the samples, and not read from the file.
    (file,) = Path("kept").glob("*-meta")
    file.write_text(re.sub(r'"hil:refusal": ".*"', '"hil:refusal": ""', file.read_text()))
    cli("run", rig.path, "--replay", "kept").failed(4, live.err.partition("error: ")[2])


def test_a_track_records_each_loss_once(rig, cli):
    cli(
        "track",
        saved(rig.with_settings(mock={"source_on": False})).path,
        "--count",
        3,
        "--record",
        "r",
    )
    assert len(list(Path("r").glob("*-meta"))) == 1


@pytest.mark.usefixtures("libiio")
@pytest.mark.parametrize(
    ("layout", "mock"),
    [
        ("single", {"reached_ports": {1: [1, 2, 1, 2, 5, 6, 5, 6]}}),
        ("single", {"clock_error_percent": 10}),
        ("reference", {"stuck_switch": True}),
        ("reference", {"dead": [[-1, 1]]}),
        ("reference", {"source_on": False}),
    ],
)
def test_a_bundle_reproduces_its_refusal_in_another_folder(
    tmp_path, cli, monkeypatch, layout, mock
):
    rig = write_rig(tmp_path, (2, 4), layout, "pluto", mock={"random_phases": True, **mock})
    with hil.Emulator(rig) as emulator:
        emulator.write_rig("e.yaml")
        live = cli("doctor", "e.yaml", "--bundle", "fault.zip", "--json")
    with zipfile.ZipFile("fault.zip") as bundle:
        assert all(name in live.err for name in bundle.namelist() if name != "README.txt")
        bundle.extractall("elsewhere")
    shutil.rmtree(rig.path.parent)
    monkeypatch.chdir("elsewhere")
    assert json.loads(Path("devices.json").read_text())["radio"]["serial"] == "emulated"
    assert "numpy" in json.loads(Path("versions.json").read_text())
    again = cli(*Path("README.txt").read_text().rpartition("run: hil ")[2].split(), "--json")
    was, now = (json.loads(ran.out.splitlines()[-1]) for ran in (live, again))
    assert (again.status, now["check"], now["status"]) == (live.status, was["check"], "failed")
    assert was["detail"].startswith(now["detail"].removeprefix("scan.sigmf-meta: "))


def test_a_line_of_antennas_is_written_and_works(cli):
    assert cli("init", "--radio", "mock", "--size", "8x1").status == 0
    (found,) = cli("run", "rig.yaml", "--source", "0,25", "--json").results
    assert found["line_angle_deg"] == pytest.approx(25, abs=0.3)
