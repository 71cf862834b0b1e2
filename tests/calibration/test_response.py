"""Antennas that are not points: each has a scatterer beside it, whose ripple no matrix explains."""

import json
from itertools import islice
from pathlib import Path

import numpy as np
import pytest

import hil
from drivers.array.geometry import spread_directions
from drivers.array.response import Response
from tests.support import (
    WAVELENGTH_M,
    arriving,
    noise,
    rms,
    saved,
    shared,
    trials,
    write_rig,
    write_sigmf,
)

SOURCES = [hil.Direction(47 * n + 11, 18 + 4 * n) for n in range(10)]


def fields(positions_m, azimuth_deg, polar_deg):
    """As (element, *the angles' shape), by path lengths."""
    azimuth, polar = np.radians(azimuth_deg), np.radians(polar_deg)
    towards = np.array(
        [
            np.sin(polar) * np.cos(azimuth),
            np.sin(polar) * np.sin(azimuth),
            np.cos(polar) + 0 * azimuth,
        ]
    )
    antennas_m = np.pad(positions_m, ((0, 0), (0, 1)))
    scatterers_m = antennas_m + np.random.default_rng(3).uniform(-0.04, 0.04, antennas_m.shape)
    direct, echo = (
        np.exp(2j * np.pi / WAVELENGTH_M * np.tensordot(own, towards, 1))
        for own in (antennas_m, scatterers_m)
    )
    return direct + 0.35 * echo


def with_patterns(rig, **mock):
    positions_m = rig.grid.positions_m(rig.grid.all_elements)
    azimuths, polars = np.arange(0, 360, 6), np.arange(0, 91, 6)
    field = fields(positions_m, azimuths[:, None], polars)
    angles = {"azimuth_deg": azimuths, "polar_deg": polars, "carrier_hz": 2.4e9}
    np.savez(
        rig.path.with_name("p.npz"),
        positions_m=positions_m,
        e_theta=field,
        e_phi=0 * field,
        **angles,
    )
    return saved(rig.with_settings(mock={"patterns": "p.npz", "random_phases": True, **mock}))


def looks_of(rig, sources, samples=2048):
    with hil.Testbed(rig.with_calibration(None)) as testbed:
        return [
            hil.take_look(testbed, testbed.scene.source, samples)
            for testbed.scene.source in sources
        ]


def calibrated(rig, sources):
    return rig.with_calibration(hil.calibrate(rig, looks_of(rig, sources)))


def error_deg(rig, sources=SOURCES):
    return rms(one.error_deg for one in trials(rig, sources))


def ring(folder, **keys):
    path = hil.init_rig(folder / "ring", radio="mock", circle=7, polar_deg=90, **keys)[0]
    return hil.load_rig(path).with_settings(mock={"isolation_db": None})


@pytest.fixture(scope="module")
def board(tmp_path_factory):
    """A 3x3 whose response was measured out to 65°."""
    rig = with_patterns(write_rig(tmp_path_factory.mktemp("board"), (3, 3)))
    table = hil.calibrate(rig, looks_of(rig, spread_directions(40, 0, 65)))
    hil.save_table(table, rig.path.with_name("t.json"))
    return saved(rig.with_settings(calibration="t.json"))


def test_the_mock_gives_the_files_fields_between_its_points(board):
    scene, source = hil.Testbed(board).scene, hil.Direction(123.4, 41.7)
    places_m = board.grid.positions_m(board.grid.all_elements)
    found = scene.patterns(np.array([source.unit_vector]))[:, 0] * arriving(places_m, 123.4, 41.7)
    true = fields(places_m, 123.4, 41.7)
    assert found / found[0] == pytest.approx(true / true[0], abs=1e-3)


@pytest.mark.parametrize("range_m", [None, 0.8])
def test_the_responses_slopes_are_its_differences(board, range_m):
    patterns = board.table().points[0].antennas
    response = Response.of(board.grid, board.grid.elements, 2.4e9, range_m, patterns)
    at, step = np.array([[0.3, -0.5]]), 1e-6 * np.eye(2)
    differences = (response.at(at + step) - response.at(at - step)) / 2e-6
    assert response.slopes(at)[0] == pytest.approx(differences, abs=1e-4)


def test_the_response_wins_and_its_radius_covers(board):
    scores = dict(contest := board.table().points[0].contest)
    assert (contest[0][0], scores["gains"] > 1, scores["no table"] > 20) == ("response", True, True)
    found = trials(board, SOURCES * 4)
    assert np.median([one.error_deg for one in found]) < 0.25
    assert sum(one.error_deg < one.bearing.radius95_deg < 1.5 for one in found) >= 35
    assert {one.bearing.flags for one in found} == {()}


def test_the_bound_is_the_measured_arrays(board):
    (found,) = trials(board, [source := hil.Direction(200, 45)])
    places_m, information = board.grid.positions_m(board.grid.all_elements), np.zeros((2, 2))
    true = np.array([fields(places_m, 200 + a, 45 + p) for a, p in ((0, 0), (1e-4, 0), (0, 1e-4))])
    level = np.median(np.abs(fields(places_m, np.arange(0, 360, 6)[:, None], np.arange(0, 91, 6))))
    for dwell in found.dwells:
        own, *moved = true[:, [board.grid.all_elements.index(e) for e in dwell.elements]] / level
        slopes = (np.array(moved) - own) / 1e-4
        slopes -= np.outer(slopes @ own.conj(), own) / np.vdot(own, own)
        information += 2 * 10 * dwell.samples.shape[1] * (slopes.conj() @ slopes.T).real
    assert found.source == source
    assert found.bearing.bound_deg == pytest.approx(
        np.linalg.inv(information)[0, 0] ** 0.5, rel=0.1
    )


def test_the_radius_grows_outside_the_measured_directions(tmp_path):
    rig = with_patterns(write_rig(tmp_path, (3, 3)))
    rig = calibrated(rig, [s for s in spread_directions(70, 0, 60) if s.azimuth_deg < 180])
    inside, outside = (
        trials(rig, [hil.Direction(a + 9 * n, 45) for n in range(6)]) for a in (70, 250)
    )
    assert min(o.bearing.radius95_deg for o in outside) > 4 * max(
        i.bearing.radius95_deg for i in inside
    )
    assert all(one.error_deg < one.bearing.radius95_deg for one in outside)


def test_it_is_stored_as_version_3_drawn_and_replayed(board, cli):
    content = json.loads(board.calibration.read_text())
    assert content["version"] == 3
    ran = cli("calibrate", "--show", board.calibration, "--plot", "r.png")
    assert ("response won, with 0." in ran.out, Path("r.png").stat().st_size > 20_000) == (
        True,
        True,
    )
    (live,) = cli("run", board.path, "--json", "--record", "out").results
    (again,) = cli("run", board.path, "--replay", "out", "--json").results
    assert again["azimuth_deg"] == pytest.approx(live["azimuth_deg"], abs=1e-9)
    content["points"][0]["response"]["departures"].pop()
    Path("cut.json").write_text(json.dumps(content))
    cli("run", board.path, "--calibration", "cut.json").failed(2, "cut.json", "every direction")


def test_several_users_and_tracking(board):
    pilots = [{"name": n, "kind": "tone", "offset_hz": hz} for n, hz in (("a", 15e4), ("b", 5e5))]
    with hil.Testbed(board.with_settings(pilot=None, pilots=pilots)) as testbed:
        fixes = list(islice(testbed.track(), 6))
    assert max(fix.acquisition.error_deg for fix in fixes) < 0.6


def test_several_sources(tmp_path, cli):
    rig = with_patterns(write_rig(tmp_path, (3, 3), "direct"), random_phases=False)
    hil.save_table(calibrated(rig, spread_directions(40, 0, 65)).table(), "t.json")
    random = np.random.default_rng(0)
    order = [
        rig.grid.all_elements.index(path.element)
        for path in sorted(rig.wiring.paths, key=lambda p: p.receiver)
    ]
    places_m, iq = rig.grid.positions_m(rig.grid.all_elements), noise(random, 9, 2000)
    for level, angles in ((4, (40, 30)), (3, (200, 50))):
        iq += level * np.outer(fields(places_m, *angles)[order], noise(random, 2000))
    found = cli(
        "estimate",
        rig.path,
        write_sigmf("s", iq / 100),
        "--sources",
        2,
        "--calibration",
        "t.json",
        "--json",
    )
    angles = [(r["azimuth_deg"], r["polar_deg"]) for r in found.results]
    assert np.array(angles) == pytest.approx(np.array([(40, 30), (200, 50)]), abs=0.5)


def test_hops_and_a_carrier_between(tmp_path):
    rig = with_patterns(ring(tmp_path), delay_error_ns=3)
    hopping = rig.with_settings(acquisition={"hops": {"span_hz": 30e6, "count": 2}})
    table = hil.calibrate(hopping, looks_of(hopping, spread_directions(18, 90, 90)))
    assert [point.model for point in table.points] == ["response"] * 2
    sources = [hil.Direction(50 * n + 7, 90) for n in range(6)]
    assert max(error_deg(own.with_calibration(table), sources) for own in (rig, hopping)) < 0.25


def test_a_line(tmp_path):
    (tmp_path / "l.csv").write_text(
        "element,x_mm,y_mm\n" + "".join(f"{n},{30 * n},{40 * n}\n" for n in range(5))
    )
    (tmp_path / "w.csv").write_text(
        "element,receiver,channels\n" + "".join(f"{n},{n},\n" for n in range(5))
    )
    (tmp_path / "l.yaml").write_text(
        "array: {positions: l.csv, linear: true}\nradio: {driver: mock, carrier_hz: 2.4 GHz}\n"
        "wiring: w.csv\npilot: {kind: tone, offset_hz: 150 kHz}\ncalibration: none\n"
    )
    rig, along_deg = with_patterns(hil.load_rig(tmp_path / "l.yaml")), np.degrees(np.arctan2(4, 3))
    cut = [hil.Direction(along_deg + 180 * (a < 0), abs(a)) for a in range(-64, 65, 4)]
    assert error_deg(calibrated(rig, cut[::2]), cut[1::4]) < 0.15
    assert error_deg(calibrated(rig, cut[:1]), cut[1::4]) > 1


@pytest.mark.parametrize("how", [[], ["--refresh"]])
@pytest.mark.parametrize("layout", ["reference", "single"])
def test_one_direction_renews_the_gains_and_keeps_the_response(tmp_path, cli, layout, how):
    rig = with_patterns(ring(tmp_path, layout=layout))
    hil.save_table(calibrated(rig, spread_directions(18, 90, 90)).table(), "t.json")
    moved = {"receiver_phase_deg": [0, 70]} if how and layout == "reference" else {"seed": 5}
    rig, sources = (
        saved(rig.with_settings(mock=moved)),
        [hil.Direction(60 * n, 90) for n in range(6)],
    )
    assert error_deg(rig.with_calibration("t.json"), sources) > 3
    (report,) = cli(
        "calibrate", rig.path, *how, "--source", "33,90", "-o", "t.json", "--json"
    ).results
    assert report["model"] == ["response"]
    assert error_deg(rig.with_calibration("t.json"), sources) < 0.4


def test_one_receivers_coupling_is_kept(tmp_path):
    rig = write_rig(tmp_path, (3, 3), "single", mock={"coupling_db": -15, "random_phases": True})
    first = calibrated(rig, spread_directions(14, 20, 65))
    assert error_deg(calibrated(first, SOURCES[:1])) < 0.5 < error_deg(calibrated(rig, SOURCES[:1]))


def test_what_is_not_kept_is_named(board, cli, caplog):
    points = saved(board.with_settings(mock={"patterns": None}), "points.yaml")
    sources = [word for azimuth in (0, 100, 220) for word in ("--source", f"{azimuth},40")]
    ran = cli("calibrate", points.path, *sources, "--samples", 1024, "-o", "new.json")
    assert "response at 2400 MHz is not in the new one: gains did better" in ran.err
    other = points.at_carrier(2.45e9)
    hil.calibrate(other, looks_of(other, SOURCES[:1]))
    assert "that carrier was not calibrated" in caplog.text


def test_no_table_wins_where_it_is_no_worse_but_not_over_a_gross_fault(tmp_path):
    mock = {"room": "lively", "seed": 2}
    for more, winner in (({}, "no table"), ({"receiver_phase_deg": [0, 180]}, "gains")):
        rig = write_rig(tmp_path, (5, 5), mock=mock | more)
        (point,) = hil.calibrate(rig, looks_of(rig, SOURCES[:6], 512)).points
        assert point.contest[0][0] == winner
        assert ({own.gain for own in point.gains.values()} == {1}) == (winner == "no table")


def test_a_campaign_compares_methods_on_them(board):
    Path("c.yaml").write_text(
        f"rig: {board.path}\nbackend: mock\ncalibration: exact\n"
        "sweep: {method: [greedy, scan], source: {random: 4, polar_deg: 45}}\n"
    )
    rows = hil.run_campaign("c.yaml").csv.with_name("trials.jsonl").read_text().splitlines()[1:]
    assert max(json.loads(row)["error_deg"] for row in rows) < 0.5


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda file: file.unlink(), "cannot be read"),
        (lambda file: file.write_text("x"), "is not an .npz file"),
        (lambda file: np.savez(file, positions_m=[[0, 0]]), "azimuth_deg"),
        (lambda f: np.savez(f, **{**np.load(f), "positions_m": np.ones((9, 2))}), "no antenna at"),
    ],
)
def test_a_bad_file_of_patterns_is_named(tmp_path, cli, spoil, words):
    rig = with_patterns(write_rig(tmp_path, (3, 3)))
    spoil(rig.path.with_name("p.npz"))
    cli("run", rig.path).failed(2, "p.npz", words)


@pytest.mark.parametrize(("form", "rig", "point"), [("hopped", "4x4", "*"), ("raw", "raw", "40")])
def test_real_hopped_and_raw_recordings_make_a_table(cli, form, rig, point):
    Path("in").mkdir()
    for file in shared(f"measured/{form}").glob(f"board03_point{point}.*"):
        Path("in", file.name).write_bytes(file.read_bytes())
    rig = shared(f"rigs/measured-{rig}.yaml")
    (report,) = cli("calibrate", rig, "--from", "in", "-o", "t.json", "--json").results
    assert (len(report["carriers_hz"]), report["dead"]) == (37, [])


def test_a_refusal_names_its_recording(rig, cli):
    assert cli("run", rig.path, "--full-scan", "--record", "in").status == 0
    loud = saved(rig.with_settings(mock={"level_dbfs": 3}))
    (bad,) = cli("run", loud.path, "--full-scan", "--record", "in", "--json").results
    cli("calibrate", rig.path, "--from", "in", "-o", "t.json").failed(
        2, bad["recording"], "clipped"
    )
