"""The estimator and its error bar under path errors and reflections."""

from dataclasses import replace

import numpy as np
import pytest

import hil
from benchmarks.rooms import HOPS, source_in
from drivers.pilot.reading import read_unknown_waveform
from hil.estimation.snapshot import Graph, join
from hil.experiments.simulation import trial
from tests.support import directions, measured_files, noise, saved, shared, trials, write_rig


def in_rooms(rig, kind, count, **acquisition):
    rig, found = rig.with_settings(mock={"room": kind}, acquisition=acquisition), []
    for seed in range(count):
        mock = rig.settings.mock.model_copy(update={"seed": seed})
        testbed = hil.Testbed(replace(rig, settings=rig.settings.model_copy(update={"mock": mock})))
        found.append(trial(testbed, source_in(testbed.scene.room, seed), [seed]))
    return np.array(
        [(one.error_deg, one.bearing.radius95_deg, len(one.bearing.flags)) for one in found]
    ).T


def test_a_shared_paths_error_counts_once():
    """Against generalised least squares on the differences, with their covariance written out."""
    random = np.random.default_rng(0)
    readings = [
        read_unknown_waveform(noise(random, 400) + 0.3 * noise(random, 2, 400), 400)
        for _ in range(4)
    ]
    snapshot = join(readings, Graph([np.array([0, n]) for n in range(1, 5)]), "ml")
    differences = np.column_stack([-np.ones(4), np.eye(4)])
    noises = -1 / snapshot.information[0, 1:]
    assert noises == pytest.approx(0.09 / 400 * 1.045, rel=0.25)
    errors = differences @ np.diag(0.01 / snapshot.levels()) @ differences.T
    expected = differences.T @ np.linalg.inv(np.diag(noises) + errors) @ differences
    assert snapshot.allowing(0.01)[1] == pytest.approx(expected)


def test_a_bad_reference_is_not_trusted(rig):
    found = []
    with hil.Testbed(rig.with_settings(mock={"receiver_phase_deg": [50, 0]})) as testbed:
        for testbed.scene.source in directions(20, 45):
            found.append(testbed.acquire())
    assert max(one.error_deg for one in found) < 1
    assert all(one.error_deg < one.bearing.radius95_deg for one in found)


@pytest.mark.parametrize(("snr_db", "polar_deg"), [(-8, 10), (10, 60), (-8, 80)])
def test_in_free_space_the_radius_covers_95_percent_and_agrees_with_the_sigmas(
    rig, snr_db, polar_deg
):
    found = trials(rig.with_settings(mock={"snr_db": snr_db}), directions(200, polar_deg))
    assert 0.92 <= np.mean([one.error_deg <= one.bearing.radius95_deg for one in found]) <= 0.995
    for bearing in (one.bearing for one in found):
        across_deg = bearing.sigma_deg * np.sin(np.radians(bearing.polar_deg))
        assert 1.7 < bearing.radius95_deg / np.hypot(across_deg, bearing.polar_sigma_deg) < 1.97


def test_robust_and_hops_each_improve_on_the_last_in_lively_rooms(rig):
    robust = {"method": "robust"}
    ways = ({}, {"main": robust}, {"main": robust, "hops": HOPS})
    medians = []
    for errors, radii, flags in (in_rooms(rig, "lively", 50, **way) for way in ways):
        medians.append(np.median(errors))
        assert np.mean(errors <= radii) >= 0.87
        assert np.sum((errors > 5) & (flags == 0)) <= 1
    assert 2.0 > medians[0] > 1.1 * medians[1] > 1.5 * medians[2]


def test_a_mild_room_is_seldom_flagged_unless_the_tolerance_is_tight(rig):
    errors, radii, flags = in_rooms(rig, "mild", 60)
    assert np.mean(flags > 0) < 0.1
    assert np.mean(errors <= radii) > 0.92
    _, radii, flags = in_rooms(rig, "mild", 60, tolerance_deg=2)
    assert 0.2 < np.mean(radii > 2) < 0.9
    assert all(flags[radii > 2])


def test_dense_multipath_is_covered(rig):
    rigs = [rig.with_settings(mock={"dense_multipath_db": -8, "seed": seed}) for seed in range(40)]
    found = [trials(one, directions(1, 40, seed=n))[0] for n, one in enumerate(rigs)]
    assert 0.2 < np.median([one.error_deg for one in found]) < 2
    assert np.mean([one.error_deg <= one.bearing.radius95_deg for one in found]) > 0.9


def test_the_radius_reaches_a_likely_rival(rig):
    for one in trials(rig.with_settings(array={"spacing_mm": 110}), directions(10)):
        assert one.error_deg <= one.bearing.radius95_deg + 0.5
        assert one.bearing.radius95_deg > 30


def test_a_wide_bar_is_not_near_boresight(tmp_path):
    found = trials(
        write_rig(tmp_path, (2, 2), mock={"phase_error_deg": 30, "seed": 1}), directions(20, 40)
    )
    assert max(one.bearing.radius95_deg for one in found) > 30
    assert not any(
        "near_boresight" in one.bearing.flags for one in found if one.bearing.polar_deg > 20
    )


def test_errors_on_directions_left_out_are_stored_and_set_a_floor(tmp_path):
    rig = write_rig(tmp_path, (5, 5))
    with hil.Testbed(rig) as testbed:
        looks = []
        for azimuth_deg, slip_deg in ((10, 1.5), (130, -1.5), (250, 0)):
            testbed.scene.source = hil.Direction(azimuth_deg, 40)
            looks.append(hil.take_look(testbed, hil.Direction(azimuth_deg, 40 + slip_deg), 2048))
    hil.save_table(hil.calibrate(rig, looks), "t.json")
    errors_deg = [error for _, error in hil.load_table("t.json").points[0].held_out]
    assert len(errors_deg) == 3
    for one in trials(rig.with_calibration("t.json"), directions(5, 40)):
        assert one.bearing.radius95_deg > max(errors_deg) > 1


def test_the_doctor_recommends_robust_in_a_room_only(rig, cli):
    def advice(**changes):
        return "robust" in cli("doctor", saved(rig.with_settings(**changes)).path).out

    assert advice(mock={"room": "mild"})
    assert advice(mock={"room": "lively", "seed": 1})
    assert not advice(mock={"room": "lively"}, acquisition={"main": {"method": "robust"}})
    assert not advice(mock={"phase_error_deg": 15})
    assert not advice(mock={"random_phases": True, "gain_error_db": 2})


@pytest.mark.parametrize("layout", ["reference", "banks", "matrix", "direct"])
def test_the_robust_set_adds_to_the_preliminary_one(tmp_path, layout):
    rig = write_rig(tmp_path, layout=layout, acquisition={"main": {"method": "robust"}})
    (found,) = trials(rig, directions(1))
    assert len({*found.preliminary_elements, *found.main_elements}) == 17
    assert set(hil.select_for_rig(rig).elements) == set(found.main_elements)
    assert (found.error_deg < 0.5, found.bearing.flags) == (True, ())


def test_the_demo_shows_a_room(cli):
    (found,) = cli("demo", "--room", "lively", "--json").results
    assert 0.1 < found["error_deg"] < found["radius95_deg"]
    cli("demo", "--room", "cave").failed(2, "mild or lively")


def test_real_arrays_on_37_carriers(cli):
    """Recorded and surveyed by Yi Jin (SJTU)."""
    files = [file.parent / "hopped" / file.name for file in measured_files()]
    results = cli("estimate", shared("rigs/measured-4x4.yaml"), *files, "--json").results
    errors, radii = np.array([(one["error_deg"], one["radius95_deg"]) for one in results]).T
    assert np.median(errors) <= 11.1
    assert np.mean(errors <= radii) >= 0.85
    assert np.median(radii) <= 4 * np.median(errors)
