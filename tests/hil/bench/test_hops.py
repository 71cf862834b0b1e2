"""Measuring on several carriers."""

import json
from itertools import islice
from pathlib import Path

import pytest

import hil
from hil.bench.devices import build_devices
from tests.support import directions, saved, trials, write_rig

HOPS = {"hops": {"span_hz": "60 MHz", "count": 4}}
CARRIERS_HZ = [2.37e9, 2.39e9, 2.41e9, 2.43e9]
CABLES = {"random_phases": True, "delay_error_ns": 30}
SENDING = {"gain_db": -20}


@pytest.fixture
def hopping(tmp_path):
    return write_rig(tmp_path, (5, 5), acquisition=HOPS)


class Plain:
    """A custom radio as it could be written against the first release."""

    def __init__(self, radio):
        self.open, self.close, self.state, self.capture = (
            radio.open,
            radio.close,
            radio.state,
            radio.capture,
        )


class Tuned(Plain):
    def __init__(self, radio, obeys=True):
        super().__init__(radio)
        self.tunings, self._tune = [], radio.tune if obeys else lambda _: None

    def tune(self, carrier_hz):
        self.tunings.append(carrier_hz)
        self._tune(carrier_hz)


def custom(rig, kind, **options):
    devices = build_devices(rig)
    radio = kind(devices.radio, **options)
    return hil.Testbed(rig, radio=radio, switch=devices.switch), radio


def test_the_samples_are_shared_and_each_acquisition_sweeps_once(hopping):
    testbed, radio = custom(hopping, Tuned)
    with pytest.raises(ZeroDivisionError), testbed:
        found = [testbed.acquire() for _ in range(2)]
        raise ZeroDivisionError
    assert radio.tunings == pytest.approx([*CARRIERS_HZ, *CARRIERS_HZ[-2::-1], 2.4e9])
    for one in found:
        assert (one.samples, one.radio.carrier_hz, len(one.main_elements)) == (10_240, 2.4e9, 13)
        assert one.to_json()["carriers_hz"] == pytest.approx(CARRIERS_HZ)
        assert (round(one.bearing.azimuth_deg), one.bearing.flags) == (30, ())


def test_a_radio_that_cannot_tune_or_does_not_is_refused(hopping):
    with custom(hopping, Plain)[0] as testbed, pytest.raises(hil.InputError, match="tune"):
        testbed.acquire()
    with custom(hopping.with_settings(acquisition={"hops": None}), Plain)[0] as testbed:
        assert testbed.acquire().bearing.flags == ()
    with (
        custom(hopping, Tuned, obeys=False)[0] as testbed,
        pytest.raises(hil.HardwareError, match="reads back 2400"),
    ):
        testbed.acquire()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({}, "nothing retunes the source"),
        ({"transmitter": SENDING, "radio": {"carrier_hz": 3.99e9}}, "gain-table edge"),
        ({"transmitter": SENDING, "radio": {"carrier_hz": 5.99e9}}, "outside the"),
    ],
)
def test_hops_that_a_real_rig_cannot_make_are_refused(tmp_path, changes, words):
    with pytest.raises(hil.InputError, match=words):
        write_rig(tmp_path, driver="pluto", acquisition=HOPS, **changes)


def test_one_command_calibrates_the_hops_and_a_table_without_them_is_refused(hopping, cli):
    rig = saved(hopping.with_settings(mock=CABLES))
    single = saved(rig.with_settings(acquisition={"hops": None}), "single.yaml")
    assert cli("calibrate", single.path, "--source", "30,40", "-o", "one.json").status == 0
    cli("run", rig.path, "--calibration", "one.json").failed(2, "2370 MHz, calibrated at 2400")
    (report,) = cli("calibrate", rig.path, "--source", "30,40", "-o", "all.json", "--json").results
    assert report["carriers_hz"] == pytest.approx(CARRIERS_HZ)
    assert cli("calibrate", rig.path, "--refresh", "--source", "0,20", "-o", "all.json").status == 0
    for one in trials(rig.with_calibration("all.json"), directions(4)):
        assert (one.error_deg < 0.5, one.bearing.flags) == (True, ())


@pytest.mark.parametrize("driver", ["pluto", "fmcomms5", "adrv9009"])
def test_through_the_real_drivers(tmp_path, cli, libiio, driver):
    rig = write_rig(
        tmp_path, (4, 4), driver=driver, acquisition=HOPS, transmitter=SENDING, mock=CABLES
    )
    with hil.Emulator(rig) as emulator:
        emulator.write_rig("e.yaml")
        ran = cli("calibrate", "e.yaml", "--source", "30,60", "--samples", 8192, "-o", "t.json")
        assert ran.err.startswith("transmitting on 2370, 2390, 2400, 2410, 2430 MHz")
        emulator.scene.source = hil.Direction(200, 40)
        ran = cli(
            "run", "e.yaml", "--calibration", "t.json", "--count", 2, "--json", "--record", "r"
        )
        assert "transmitting on" in ran.err
        assert cli("doctor", "e.yaml").status == 0
        for chip in emulator.radio.board.chips[:1]:
            oscillators = ("altvoltage0", emulator.radio.board.tx_lo)
            assert [round(float(chip.of("OUTPUT", lo)["frequency"]), -3) for lo in oscillators] == [
                2.4e9
            ] * 2
        assert not emulator.radio.is_sounding
    for live in ran.results:
        assert (live["azimuth_deg"], live["flags"]) == (pytest.approx(200, abs=0.5), [])
        (again,) = cli("estimate", "e.yaml", live["recording"], "--json").results
        assert (again["azimuth_deg"], again["flags"]) == (pytest.approx(live["azimuth_deg"]), [])


def test_a_scan_replays_and_calibrates(hopping, cli):
    rig = saved(hopping.with_settings(mock=CABLES))
    (scan,) = cli("run", rig.path, "--full-scan", "--record", "s", "--json").results
    captures = json.loads(Path(scan["recording"]).read_text())["captures"]
    assert sorted({capture["core:frequency"] for capture in captures}) == pytest.approx(CARRIERS_HZ)
    assert cli("calibrate", rig.path, "--from", scan["recording"], "-o", "t.json").status == 0
    found = hil.replay(rig.with_calibration("t.json"), scan["recording"])
    assert (found.error_deg < 0.5, found.bearing.flags, len(found.carriers_hz)) == (True, (), 4)
    other = rig.with_settings(acquisition={"hops": {"count": 3}})
    with pytest.raises(hil.InputError, match="no segment on the hop at 2400"):
        hil.replay(other, scan["recording"])


def test_tracking_and_campaigns_take_hops(hopping):
    with hil.Testbed(hopping.with_settings(mock={"room": "mild"})) as testbed:
        fixes = list(islice(testbed.track(), 4))
    assert [(fix.state, len(fix.acquisition.carriers_hz)) for fix in fixes[1:]] == [
        ("tracking", 4)
    ] * 3
    rig = saved(hopping.with_settings(mock=CABLES))
    sweep = "sweep: {method: [robust, scan], source: [[30, 40]]}"
    Path("c.yaml").write_text(f"rig: {rig.path}\nbackend: mock\ncalibration: exact\n{sweep}")
    hil.run_campaign("c.yaml")
    rows = list(map(json.loads, Path("c-results/trials.jsonl").read_text().splitlines()[1:]))
    assert [row["error_deg"] < 0.5 < 1 / row["radius95_deg"] for row in rows] == [True] * 2
