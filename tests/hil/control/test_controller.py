"""The two stages on the mock."""

import numpy as np
import pytest

import hil
from drivers.dwell import DwellPlan
from hil.selection.bound import crlb_rad2
from tests.support import directions, rms, rmse_deg, trials, write_rig

TABLE_CONDITIONS = {"preliminary": {"samples": 819}, "main": {"samples": 3277}}
FULL_SCAN_DEG = 0.163  # the bound with 4096 samples over all 49 elements


@pytest.fixture
def faint(rig):
    return rig.with_settings(mock={"snr_db": 0}, acquisition=TABLE_CONDITIONS)


def true_bound_deg(rig, found):
    plan = [DwellPlan(dwell.paths, dwell.samples.shape[1]) for dwell in found.dwells]
    return np.degrees(crlb_rad2(rig.grid, plan, 2.4e9, found.source.azimuth_deg) ** 0.5)


@pytest.mark.parametrize(
    ("estimator", "pilot"), [("ml", "tone"), ("music", "tone"), ("ml", "zadoff_chu")]
)
def test_reaches_the_bound_with_no_wrong_peak(faint, estimator, pilot):
    found = trials(
        faint.with_settings(acquisition={"estimator": estimator}, pilot={"kind": pilot}),
        directions(200),
    )
    bound_deg = rms(true_bound_deg(faint, one) for one in found)
    assert bound_deg == pytest.approx(0.112, abs=0.002)
    assert max(one.error_deg for one in found) < 5
    assert 0.9 < rmse_deg(found) / bound_deg < (1.1 if pilot == "tone" else 1.15)
    assert rms(one.bearing.bound_deg for one in found) == pytest.approx(bound_deg, rel=0.04)
    assert not any(one.bearing.flags for one in found)


def test_long_dwells_find_a_pilot_far_under_the_noise(rig):
    stages = {"preliminary": {"samples": 120_000}, "main": {"count": 5, "samples": 120_000}}
    found = trials(rig.with_settings(mock={"snr_db": -28}, acquisition=stages), directions(30))
    assert max(abs(one.azimuth_error_deg) for one in found) < 5
    assert rmse_deg(found) == pytest.approx(rms(one.bearing.bound_deg for one in found), rel=0.3)
    assert np.mean([one.bearing.snr_db for one in found]) == pytest.approx(-28, abs=0.3)


def test_an_unknown_waveform_costs_half_as_much_variance_again(faint):
    found = trials(faint.with_settings(pilot={"kind": "unknown"}), directions(400))
    assert (rmse_deg(found) / 0.112) ** 2 == pytest.approx(1.5, abs=0.25)


def test_the_papers_preliminary_set_lands_on_wrong_peaks_but_says_so(faint):
    found = trials(
        faint.with_settings(acquisition={"preliminary": {"method": "expected"}}), directions(100)
    )
    wrong = [one for one in found if one.error_deg > 5]
    assert 0.12 < len(wrong) / 100 < 0.3
    assert all("ambiguous" in one.bearing.flags for one in wrong)
    # The first estimate is a draw among exact aliases, so it is seldom the right one.
    first_wrong = [one.preliminary.direction.separation_deg(one.source) > 5 for one in found]
    assert np.mean(first_wrong) > 0.75


@pytest.mark.parametrize(("method", "bound_deg"), [("all", FULL_SCAN_DEG), ("expected", 0.122)])
def test_fixed_sets_need_no_preliminary_stage(faint, method, bound_deg):
    fixed = faint.with_settings(
        acquisition={"preliminary": "none", "main": {"method": method, "samples": 4096}}
    )
    found = trials(fixed, directions(150))
    assert rms(true_bound_deg(faint, one) for one in found) == pytest.approx(bound_deg, abs=0.001)
    assert rmse_deg(found) == pytest.approx(bound_deg, rel=0.15)


@pytest.mark.parametrize(
    ("layout", "saving", "count"), [("reference", 2.3, 600), ("matrix", 6, 150)]
)
def test_air_time_spent_well_matches_the_full_scan(tmp_path, layout, saving, count):
    samples = int(4096 / saving)
    acquisition = {
        "preliminary": {"samples": 384, "adaptive": True},
        "main": {
            "count": 13,
            "samples": samples - 384,
            "method": "optimal",
            "dwell_lengths": "weighted",
        },
    }
    found = trials(
        write_rig(tmp_path, layout=layout, mock={"snr_db": 0}, acquisition=acquisition),
        directions(count),
    )
    assert {one.samples for one in found} == {samples}
    assert max(one.error_deg for one in found) < 5
    assert rmse_deg(found) < FULL_SCAN_DEG


def test_an_adaptive_preliminary_stage_grows_only_when_it_must(rig):
    def spent(snr_db):
        adaptive = rig.with_settings(
            mock={"snr_db": snr_db}, acquisition={"preliminary": {"adaptive": True}}
        )
        found = trials(adaptive, directions(20))
        assert max(one.error_deg for one in found) < 5
        return [
            sum(d.samples.shape[1] for d in one.dwells if d.stage == "preliminary") for one in found
        ]

    assert set(spent(10)) == {128}
    assert 512 <= np.median(spent(-8)) <= 2048


@pytest.mark.parametrize("layout", ["reference", "banks", "matrix", "direct"])
@pytest.mark.parametrize(
    ("size", "array"),
    [
        ((4, 6), {"spacing_mm": [50, 60], "reference": [0, 0], "disabled": [[1, 2], [-2, -3]]}),
        ((3, 3), {}),
        ((2, 2), {}),
    ],
)
def test_any_grid_on_any_wiring(tmp_path, layout, size, array):
    rig = write_rig(tmp_path, size, layout, array=array)
    for one in trials(rig, directions(12, 45)):
        assert one.error_deg < 1
        assert not one.bearing.flags
        assert not set(one.main_elements + one.preliminary_elements) & rig.grid.disabled


def test_a_reference_in_the_corner(tmp_path):
    from drivers.array.geometry import Grid
    from drivers.array.layouts import standard_wiring
    from drivers.array.wiring_table import format_wiring

    rig = write_rig(tmp_path, (5, 4))
    wiring = standard_wiring(Grid((5, 4), (1, 1), (-2, 1)), "reference")
    rig.path.with_name("wiring.csv").write_text(format_wiring(wiring.paths))
    for one in trials(rig.with_settings(array={"reference": [-2, 1]}), directions(10)):
        assert one.error_deg < 1
        assert all(dwell.elements[0] == (-2, 1) for dwell in one.dwells)


@pytest.mark.parametrize("offset_hz", [-120e3, 0, 333.3, 135e3])
def test_carrier_offset_and_a_strong_dc_do_not_matter(faint, offset_hz):
    found = trials(
        faint.with_settings(mock={"carrier_offset_hz": offset_hz, "dc_dbfs": -12}), directions(40)
    )
    assert rmse_deg(found) < 0.16


@pytest.mark.parametrize("pilot", ["tone", "zadoff_chu", "unknown"])
@pytest.mark.parametrize(
    "mock",
    [{"source_on": False, "dc_dbfs": -15}, {"dead": [[0, 0]]}],
    ids=["off", "dead reference"],
)
def test_no_pilot_on_two_receivers_gives_no_angle(faint, pilot, mock):
    with hil.Testbed(faint.with_settings(pilot={"kind": pilot}, mock=mock)) as testbed:
        for _ in range(40):
            with pytest.raises(hil.NoSignalError):
                testbed.acquire()


@pytest.mark.parametrize("snr_db", [-12, -11, -8])
def test_near_the_threshold_nothing_wrong_goes_unflagged(faint, snr_db):
    heard = 0
    with hil.Testbed(faint.with_settings(mock={"snr_db": snr_db})) as testbed:
        for testbed.scene.source in directions(100):
            try:
                found = testbed.acquire()
            except hil.NoSignalError:
                continue
            heard += 1
            assert found.bearing.flags or abs(found.azimuth_error_deg) < 5 * found.bearing.sigma_deg
    assert heard >= {-12: 10, -11: 75, -8: 100}[snr_db]


@pytest.mark.parametrize(
    ("mock", "flag"),
    [
        ({"level_dbfs": 2}, "clipped"),
        ({"random_phases": True}, "poor_fit"),
        ({"reflection": {"azimuth_deg": 200, "polar_deg": 40, "level_db": -4}}, "poor_fit"),
        ({"source": {"azimuth_deg": 30, "polar_deg": 1}}, "near_boresight"),
        ({"dead": [[-3, 3]]}, "weak_path"),
    ],
)
def test_doubtful_results_are_flagged(rig, mock, flag):
    with hil.Testbed(rig.with_settings(mock=mock)) as testbed:
        assert flag in testbed.acquire().bearing.flags


def test_a_pilot_pulled_onto_dc_is_flagged(rig):
    with hil.Testbed(
        rig.with_settings(pilot={"offset_hz": 50e3}, mock={"carrier_offset_hz": -45e3})
    ) as testbed:
        assert "pilot_near_dc" in testbed.acquire().bearing.flags


@pytest.mark.parametrize("offset_hz", [40e3, -40e3, 156_250])
def test_conjugated_iq_never_gives_the_opposite_azimuth(rig, offset_hz):
    mirrored = rig.with_settings(
        pilot={"offset_hz": offset_hz}, mock={"conjugate_iq": True, "snr_db": 30}
    )
    with hil.Testbed(mirrored) as testbed, pytest.raises(hil.NoSignalError):
        testbed.acquire()


def test_measuring_the_same_three_elements_twice_checks_nothing(tmp_path):
    rig = write_rig(
        tmp_path,
        (2, 2),
        array={"disabled": [[-1, -1]]},
        acquisition={"preliminary": {"count": 3}, "main": {"count": 3}},
    )
    for one in trials(rig, directions(20, 40)):
        assert one.bearing.flags == ("no_redundancy",)
        assert abs(one.azimuth_error_deg) < 5 * one.bearing.sigma_deg < 15


def test_a_pitch_over_half_a_wavelength_is_ambiguous(rig):
    found = trials(rig.with_settings(array={"spacing_mm": 110}), directions(20))
    assert all("ambiguous" in one.bearing.flags for one in found)


@pytest.mark.parametrize(("error_deg", "snr_db"), [(0, 0), (2, 25)])
def test_the_error_bar_covers_the_truth(rig, error_deg, snr_db):
    found = []
    for seed in range(60):
        rebuilt = rig.with_settings(
            mock={"seed": seed, "phase_error_deg": error_deg, "snr_db": snr_db}
        )
        with hil.Testbed(rebuilt) as testbed:
            for testbed.scene.source in directions(4, seed=seed):
                found.append(testbed.acquire())
    assert (
        0.90
        <= np.mean([abs(one.azimuth_error_deg) <= 1.96 * one.bearing.sigma_deg for one in found])
        <= 0.99
    )


def test_each_step_is_timed(rig):
    (found,) = trials(rig, directions(1))
    steps = dict(found.timing_ms)
    assert steps.pop("total") == pytest.approx(sum(steps.values()))
    assert len(steps) == 7
    assert min(steps.values()) > 0
