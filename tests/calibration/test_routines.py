import cmath
import json
import math
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import hil
from calibration.interpolation import point_at
from calibration.table import PathGain, Point, Table
from calibration.touchstone import gain_at, read_s21
from drivers.array.wiring import SignalPath
from hil.experiments.simulation import as_mock, with_true_gains
from tests.support import directions, rmse_deg, saved, shared, trials, write_rig, write_touchstone

ROUGH = {"random_phases": True, "gain_error_db": 3, "receiver_phase_deg": [0, 180], "snr_db": 5}
NAMED = ["--source", "40,35"]


@pytest.fixture
def rough(tmp_path):
    return write_rig(tmp_path, (5, 5), mock=ROUGH)


@pytest.fixture
def calibrated(rough, cli):
    assert cli("calibrate", rough.path, *NAMED, "-o", "cal.json").status == 0
    return rough.with_calibration("cal.json")


def assert_as_good_as_true_gains(rig, table="cal.json", range_m=None, count=40):
    sources = directions(count, 50, range_m)
    rig = rig.with_settings(acquisition={"range_m": range_m})
    found = trials(rig.with_calibration(table), sources)
    assert rmse_deg(found) < 1.2 * rmse_deg(trials(with_true_gains(rig), sources))
    assert not any(one.bearing.flags for one in found)


@pytest.mark.parametrize("layout", ["reference", "banks", "matrix", "direct"])
def test_over_the_air_from_one_direction(tmp_path, cli, layout):
    rig = write_rig(tmp_path, (5, 5), layout, mock=ROUGH)
    assert rmse_deg(trials(rig, directions(10))) > 10
    assert cli("calibrate", rig.path, *NAMED, "-o", "cal.json", "--json").results[0]["dead"] == []
    # A matrix's sets follow each small change of direction, so the two runs share less noise.
    assert_as_good_as_true_gains(rig, count=120 if layout == "matrix" else 40)


def test_a_source_at_two_metres(tmp_path, cli):
    rig = write_rig(tmp_path, mock=ROUGH)
    cli("calibrate", rig.path, *NAMED, "--range", 2, "-o", "cal.json")
    assert_as_good_as_true_gains(rig, range_m=2)
    assert_as_good_as_true_gains(rig)
    for one in trials(rig.with_calibration("cal.json"), directions(5, 50, 2)):
        assert (one.bearing.misfit_deg > 8, one.error_deg < one.bearing.radius95_deg) == (
            True,
            True,
        )


def test_from_recordings_with_the_error_on_directions_left_out(rough, cli):
    for source in ("10,30", "130,50", "250,40"):
        cli("run", rough.path, "--full-scan", "--source", source, "--record", "scans")
    (report,) = cli(
        "calibrate",
        rough.path,
        "--from",
        *sorted(Path("scans").glob("*meta")),
        "-o",
        "cal.json",
        "--json",
    ).results
    assert [round(entry["azimuth_deg"]) for entry in report["held_out"]] == [10, 130, 250]
    assert 0 < report["held_out_median_deg"] < 0.1
    assert_as_good_as_true_gains(rough)


def test_a_wrongly_stated_direction_shows_in_the_error_left_out(rough):
    with hil.Testbed(rough) as testbed:
        looks = []
        for testbed.scene.source in (hil.Direction(10, 30), hil.Direction(130, 50)):
            looks.append(hil.take_look(testbed, testbed.scene.source, 2048))
    table = hil.calibrate(rough, [looks[0], replace(looks[1], source=hil.Direction(130, 53))])
    assert table.points[0].held_out[1][1] == pytest.approx(3, abs=0.2)


def test_conducted(rough, cli):
    cli("calibrate", rough.path, "--conducted", "-o", "cal.json")
    assert_as_good_as_true_gains(rough)


def test_touchstone_files_then_a_refresh_of_the_receivers(rough, cli):
    rough = saved(rough.with_settings(mock={"delay_error_ns": 20}))
    write_touchstone(rough, "vna")
    cli(
        "calibrate",
        rough.path,
        "--touchstone",
        "vna",
        "--carrier",
        "2.31 GHz",
        "--carrier",
        "2.55e9",
        "-o",
        "cal.json",
    )
    assert (
        "receivers_unaligned"
        in trials(rough.with_calibration("cal.json"), directions(1))[0].bearing.flags
    )
    assert cli("calibrate", rough.path, "--refresh", *NAMED, "-o", "cal.json").status == 0
    assert_as_good_as_true_gains(rough)
    Path("vna/x1_y-2.s2p").write_text("# MHz S RI R 50\n2400 nonsense")
    cli("calibrate", rough.path, "--touchstone", "vna", "-o", "cal.json").failed(2, "x1_y-2.s2p")
    Path("vna/x1_y-2.s2p").unlink()
    cli("calibrate", rough.path, "--touchstone", "vna", "-o", "cal.json").failed(
        2, "Name it x1_y-2.s2p"
    )


def test_a_measured_cable():
    """The cable's measurement is from daquintero/piel, MIT licence."""
    (file,) = shared("touchstone").glob("*.s2p")
    entry = gain_at(file, *read_s21(file), 2.44e9)
    assert 20 * math.log10(abs(entry.gain)) == pytest.approx(-0.78, abs=0.05)
    assert entry.delay_s == pytest.approx(8.71e-9, abs=0.03e-9)
    with pytest.raises(hil.InputError, match="leaves out"):
        gain_at(file, *read_s21(file), 20e6)


def test_a_refresh_follows_the_receivers_and_a_new_gain(calibrated, rough, cli):
    changed = saved(
        rough.with_settings(mock={"receiver_phase_deg": [0, 110]}, radio={"gain_db": 27})
    )
    cli("run", changed.path, "--calibration", "cal.json").failed(
        2, "gain_db is [27.0, 27.0], calibrated at [30.0, 30.0]"
    )
    cli(
        "calibrate",
        changed.path,
        "--refresh",
        "--source",
        "300,20",
        "--calibration",
        "cal.json",
        "-o",
        "new.json",
    )
    assert_as_good_as_true_gains(changed, "new.json")


@pytest.mark.parametrize(
    ("driver", "routine"),
    [
        ("pluto", "air"),
        ("pluto", "near"),
        ("pluto", "conducted"),
        ("pluto", "touchstone"),
        ("fmcomms5", "air"),
    ],
)
def test_through_the_real_drivers(tmp_path, cli, libiio, driver, routine):
    """The same noise is drawn with the measured gains and with the true ones."""
    range_m = 2.0 if routine == "near" else None
    rig = write_rig(tmp_path, (4, 4), driver=driver, mock=ROUGH, acquisition={"range_m": range_m})
    with hil.Emulator(rig) as emulator:
        emulator.write_rig("e.yaml")
        emulator.scene.source, emulator.scene.conducted = (
            hil.Direction(40, 35, range_m),
            routine == "conducted",
        )
        if routine == "touchstone":
            write_touchstone(rig, "vna")
            cli("calibrate", "e.yaml", "--touchstone", "vna", "-o", "cal.json")
        arguments = {
            "near": ["--source", "40,35,2"],
            "conducted": ["--conducted"],
            "touchstone": ["--refresh", *NAMED],
        }
        assert (
            cli("calibrate", "e.yaml", *arguments.get(routine, NAMED), "-o", "cal.json").status == 0
        )
        emulator.scene.conducted = False
        exact = hil.Testbed(
            as_mock(rig).with_settings(mock={"receiver_phase_deg": []} if rig.injection else {})
        ).scene
        gains = {path: PathGain(exact.path_gain(path, 2.4e9)) for path in rig.wiring.paths}
        point = Point(2.4e9, gains, "exact", "injected" if rig.injection else "included")
        errors = []
        for table in ("cal.json", Table(rig.grid, hil.RadioState(2.4e9), (point,))):
            with hil.Testbed(emulator.rig.with_calibration(table)) as testbed:
                testbed.prepare()
                emulator.scene.reseed(1)
                found = []
                for emulator.scene.source in directions(20, 50, range_m):
                    found.append(replace(testbed.acquire(), source=emulator.scene.source))
            errors.append(rmse_deg(found))
    assert errors[0] < 1.2 * errors[1] < 0.25


def test_a_radio_with_several_chips_needs_a_refresh_on_every_connection(tmp_path, cli, libiio):
    with hil.Emulator(write_rig(tmp_path, (4, 4), driver="fmcomms5", mock=ROUGH)) as emulator:
        emulator.write_rig("e.yaml")
        cli("calibrate", "e.yaml", "--source", "30,60", "-o", "cal.json")
        rig = emulator.rig.with_calibration("cal.json")
        with hil.Testbed(rig) as testbed:
            first = testbed.acquire()
            emulator.faults.once("radio_drop")
            second = testbed.acquire()
            recording = testbed.record(second, "out")
        assert abs(cmath.phase(first.correction.offsets[2] / second.correction.offsets[2])) > 0.05
        assert second.bearing.azimuth_deg == pytest.approx(30, abs=0.3)
        assert hil.replay(rig, recording).bearing.azimuth_deg == pytest.approx(
            second.bearing.azimuth_deg, abs=1e-9
        )
        bare = rig.with_settings(refresh=None)
        with hil.Testbed(bare) as testbed:
            with pytest.raises(hil.InputError, match="only after a refresh"):
                testbed.acquire()
            testbed.refresh(hil.Direction(30, 60))
            assert testbed.acquire().bearing.flags == ()
            emulator.faults.once("radio_drop")
            with pytest.raises(hil.HardwareError, match="only after a refresh"):
                testbed.acquire()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"radio": {"carrier_hz": 2.45e9}}, "the carrier is 2450 MHz, calibrated at 2400 MHz"),
        ({"radio": {"sample_rate_hz": 3e6}}, "sample_rate_hz is 3000000"),
        ({"radio": {"bandwidth_hz": 1e6}}, "bandwidth_hz is 1000000"),
        ({"radio": {"gain_db": [30, 31]}}, "gain_db"),
        ({"radio": {"serial": "other"}}, "serial is other, calibrated on mock"),
        ({"array": {"spacing_mm": 60}}, "geometry is 5x5 at 60 by 60 mm"),
    ],
)
def test_a_mismatch_is_refused_and_named(calibrated, cli, change, words):
    cli("run", saved(calibrated.with_settings(**change)).path, "--calibration", "cal.json").failed(
        2, words
    )


def test_a_rewired_path_is_refused(calibrated, cli):
    table = calibrated.path.with_name("wiring.csv")
    table.write_text(table.read_text().replace("101 201", "104 501"))
    cli("run", calibrated.path, "--calibration", "cal.json").failed(
        2, "(-2, -2) to receiver 1 through 104 501"
    )


def test_age_and_temperature_flag_the_result(tmp_path, libiio):
    with hil.Emulator(write_rig(tmp_path, (3, 3), driver="pluto")) as emulator:
        with hil.Testbed(emulator.rig) as testbed:
            table = hil.calibrate(
                emulator.rig, [hil.take_look(testbed, emulator.scene.source, 2048)]
            )
        (point,) = table.points
        old = replace(table, points=(replace(point, unix_time_s=point.unix_time_s - 13 * 3600),))
        with hil.Testbed(emulator.rig.with_calibration(old)) as testbed:
            assert testbed.acquire().bearing.flags == ("calibration_old",)
            emulator.radio.board.chips[0].of("INPUT", "temp0")["input"] = "47000"
            assert testbed.acquire().bearing.flags == ("calibration_old", "temperature_drift")


@pytest.mark.parametrize(
    ("mock", "status", "words"),
    [
        ({"source_on": False}, 4, "pilot"),
        ({"level_dbfs": 0}, 2, "clipped"),
        ({"conjugate_iq": True}, 2, "conjugated"),
        ({"dead": [[0, 0]]}, 4, "reference"),
    ],
)
def test_a_bad_signal_is_refused_and_the_good_table_stays(calibrated, cli, mock, status, words):
    before = Path("cal.json").read_bytes()
    ran = cli(
        "calibrate",
        saved(calibrated.with_settings(mock=mock)).path,
        *NAMED,
        "--samples",
        4096,
        "-o",
        "cal.json",
    )
    ran.failed(status, words)
    assert Path("cal.json").read_bytes() == before


def test_a_pilot_that_drops_out_during_the_scan_is_refused(rough):
    with hil.Testbed(rough) as testbed:
        look = hil.take_look(
            testbed,
            testbed.scene.source,
            4096,
            lambda done, _: setattr(testbed.scene, "source_on", done != 9),
        )
    with pytest.raises(hil.NoSignalError, match="dropped out"):
        hil.calibrate(rough, [look])


def test_a_failed_write_and_a_slip_of_the_hand_lose_nothing(calibrated, cli, monkeypatch):
    cli("calibrate", calibrated.path, *NAMED, "-o", calibrated.path).failed(
        2, "not a calibration table"
    )
    before = Path("cal.json").read_bytes()

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    cli("calibrate", calibrated.path, *NAMED, "-o", "cal.json").failed(2, "No space left")
    assert Path("cal.json").read_bytes() == before
    assert [path.name for path in Path().iterdir() if path.is_file()] == ["cal.json"]


@pytest.mark.parametrize(
    ("layout", "dead"),
    [("reference", [[-2, 2], [2, -2]]), ("banks", [[0, 0], [2, 2]]), ("direct", [[0, 0]])],
)
def test_dead_paths_are_named_and_left_out(tmp_path, cli, layout, dead):
    rig = write_rig(tmp_path, (5, 5), layout, mock=ROUGH | {"dead": dead})
    assert cli("calibrate", rig.path, *NAMED, "-o", "cal.json", "--json").results[0]["dead"] == dead
    for one in trials(rig.with_calibration("cal.json"), directions(12)):
        assert not set(one.main_elements + one.preliminary_elements) & set(map(tuple, dead))
        assert (one.error_deg < 1, one.bearing.flags) == (True, ())


def test_an_uncertain_path_counts_for_less(tmp_path):
    rig = with_true_gains(write_rig(tmp_path, (5, 5), mock={"snr_db": 20}))
    (point,), (path,) = rig.calibration.points, rig.wiring.routes[-2, 2]

    def error_deg(uncertainty_rad):
        spoilt = replace(
            point, gains={**point.gains, path: PathGain(cmath.exp(0.5j), uncertainty_rad)}
        )
        return trials(
            rig.with_calibration(replace(rig.calibration, points=(spoilt,))),
            [hil.Direction(45, 50)],
        )[0].error_deg

    assert error_deg(0.5) < 0.1 * error_deg(0)


def test_stated_uncertainty_enters_the_error_bar(rough):
    found = []
    for seed in range(40):
        rig = rough.with_settings(mock={"seed": seed, "snr_db": 10})
        with hil.Testbed(rig) as testbed:
            table = hil.calibrate(rig, [hil.take_look(testbed, testbed.scene.source, 96)])
        found += trials(rig.with_calibration(table), directions(5, seed=seed))
    assert rmse_deg(found) > 2 * np.mean([one.bearing.bound_deg for one in found])
    assert (
        0.90
        <= np.mean([abs(one.azimuth_error_deg) <= 1.96 * one.bearing.sigma_deg for one in found])
        <= 0.99
    )


def cables(carriers_hz, delays_ns):
    paths = [SignalPath((n, 0), n) for n in range(len(delays_ns))]
    points = [
        Point(
            hz,
            {
                p: PathGain(cmath.exp(-2j * math.pi * hz * ns * 1e-9))
                for p, ns in zip(paths, delays_ns, strict=True)
            },
            "test",
        )
        for hz in carriers_hz
    ]
    return Table(None, hil.RadioState(carriers_hz[0]), tuple(points))


def test_interpolation_follows_the_delay_through_several_turns():
    delays_ns = [0, 8.71, -3, 23]
    found = point_at(cables([2.2e9, 2.215e9, 2.6e9], delays_ns), 2.44e9, 10e-9)
    (expected,) = cables([2.44e9], delays_ns).points
    assert [entry.gain for entry in found.gains.values()] == pytest.approx(
        [entry.gain for entry in expected.gains.values()]
    )


@pytest.mark.parametrize(
    ("carriers_hz", "at_hz", "cause"),
    [
        ([2.2e9, 2.6e9], 2.44e9, "too far apart"),
        ([1.29e9, 1.31e9], 1.305e9, "gain band"),
        ([2.4e9, 2.41e9], 2.42e9, "between"),
    ],
)
def test_interpolation_is_refused_where_it_would_be_a_guess(carriers_hz, at_hz, cause):
    with pytest.raises(hil.InputError, match=cause):
        point_at(cables(carriers_hz, [0, 8.71]), at_hz, 10e-9)


def test_carriers_measured_over_the_air_are_interpolated(rough, cli):
    rough = saved(rough.with_settings(mock={"delay_error_ns": 9}))
    cli(
        "calibrate",
        rough.path,
        *NAMED,
        "--carrier",
        "2.25 GHz",
        "--carrier",
        "2.28 GHz",
        "-o",
        "cal.json",
    )
    cli("calibrate", rough.path, *NAMED, "--carrier", "2.5 GHz", "--add", "-o", "cal.json")
    assert [point.carrier_hz for point in hil.load_table("cal.json").points] == [
        2.25e9,
        2.28e9,
        2.5e9,
    ]
    assert (
        max(one.error_deg for one in trials(rough.with_calibration("cal.json"), directions(20))) < 1
    )


def test_show_and_compare(calibrated, cli):
    content = json.loads(Path("cal.json").read_text())
    for row in content["points"][0]["paths"]:
        row["phase_deg"] += 170 + 12 * (row["element"] == [1, -2])
    Path("later.json").write_text(json.dumps(content))
    (drift,) = cli(
        "calibrate", "--compare", "cal.json", "later.json", "--json", "--plot", "drift.png"
    ).results
    assert (drift["worst"]["element"], drift["max_phase_deg"]) == ([1, -2], pytest.approx(12))
    assert drift["rms_phase_deg"] == pytest.approx(12 / 5)
    phase_deg = json.loads(Path("cal.json").read_text())["points"][0]["paths"][0]["phase_deg"]
    assert f"{phase_deg:+.1f}" in cli("calibrate", "--show", "cal.json", "--plot", "map.png").out
    assert Path("map.png").read_bytes()[1:4] == Path("drift.png").read_bytes()[1:4] == b"PNG"


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"version": 1', '"version": 4', "Upgrade"),
        ('"gain_db": ', '"gain_db": NaN, "x": ', "gain_db"),
        ("]", "", "JSON"),
    ],
)
def test_a_damaged_table_is_refused(calibrated, cli, old, new, words):
    Path("cal.json").write_text(Path("cal.json").read_text().replace(old, new))
    cli("run", calibrated.path, "--calibration", "cal.json").failed(2, "cal.json", words)
