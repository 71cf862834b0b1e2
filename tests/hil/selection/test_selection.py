import csv
import math
import os
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from scipy.ndimage import maximum_filter

import hil
from drivers.array.geometry import Grid
from drivers.array.layouts import standard_wiring
from drivers.dwell import DwellPlan
from hil.selection.air_time import best_shares
from hil.selection.bound import ANY_AZIMUTH, azimuth_weighting, crlb_rad2, paper_crlb_rad2
from hil.selection.false_peaks import steering_false_peak
from hil.selection.greedy import greedy_set, start_set
from hil.selection.model import SelectionModel, paper_model
from hil.selection.optimal import optimal_set
from hil.selection.planner import Planner
from hil.selection.preliminary import unambiguous_set
from hil.selection.settings import AcquisitionSettings
from hil.selection.theorems import diagonal_boundary_deg
from tests.support import WAVELENGTH_M, arriving, shared, write_rig

PAPER_SCALE = 2 * math.pi**2 * 0.75  # 2 ρ β² sin²φ
HALF_WAVE = (math.pi, math.pi)


def paper_cost(sets, azimuth_deg):
    """The paper's formula, written out afresh. `sets` is (..., elements, 2)."""
    x, y = np.moveaxis(np.array(sets, dtype=float), -1, 0)
    along = x * math.cos(math.radians(azimuth_deg)) + y * math.sin(math.radians(azimuth_deg))
    determinant = (x * x).sum(-1) * (y * y).sum(-1) - (x * y).sum(-1) ** 2
    return np.where(determinant > 1e-9, (along**2).sum(-1) / np.maximum(determinant, 1e-9), np.inf)


def model_of(size, layout, receivers=2, pitch=(1.0, 1.0), **grid):
    grid = Grid(size, pitch, **grid)
    return SelectionModel(grid, standard_wiring(grid, layout, receivers))


@pytest.mark.parametrize("size", range(3, 14))
def test_start_set_equals_brute_force_at_every_quarter_degree(size):
    side = range(-(size // 2), size - size // 2)
    pairs = np.array(list(combinations([(x, y) for x in side for y in side], 2)), dtype=float)
    areas = (pairs[:, 0, 0] * pairs[:, 1, 1] - pairs[:, 0, 1] * pairs[:, 1, 0]) ** 2
    scaled = pairs[areas > 0] / np.sqrt(areas[areas > 0])[:, None, None]
    assert paper_model(size).fits_theorem == (size % 2 == 1 and size > 3)
    for azimuth_deg in np.arange(0, 360, 0.25):
        towards = [math.cos(math.radians(azimuth_deg)), math.sin(math.radians(azimuth_deg))]
        along = scaled.reshape(-1, 2) @ towards
        best = (along[::2] ** 2 + along[1::2] ** 2).min()
        found = paper_cost(hil.select(size, 3, azimuth_deg).elements, azimuth_deg)
        assert found == pytest.approx(best, rel=1e-9), azimuth_deg


def test_start_set_is_searched_for_on_an_irregular_array():
    model = model_of(
        (5, 6), "reference", pitch=(1.0, 1.4), reference=(1, -1), disabled=frozenset({(-2, 2)})
    )
    pairs = list(combinations(model.points[1:], 2))
    for azimuth_deg in range(0, 180, 7):
        found = paper_cost(model.points[start_set(model, 3, azimuth_deg)], azimuth_deg)
        assert found == pytest.approx(paper_cost(pairs, azimuth_deg).min())


def test_theorem_2_boundaries():
    assert diagonal_boundary_deg(7) == pytest.approx(43.1352, abs=1e-4)
    assert diagonal_boundary_deg(5) == pytest.approx(43.8767, abs=1e-4)


@pytest.mark.parametrize("size", [6, 7])
def test_each_greedy_step_is_the_best_of_the_whole_plane(size):
    everything = paper_model(size).elements
    for azimuth_deg in (0, 17.3, 45, 101, 290):
        chosen = hil.select(size, size * size, azimuth_deg).elements
        assert sorted(chosen) == sorted(everything)
        for count in range(3, size * size):
            options = [[*chosen[:count], e] for e in everything if e not in chosen[:count]]
            assert paper_cost(chosen[: count + 1], azimuth_deg) == pytest.approx(
                paper_cost(options, azimuth_deg).min()
            )


def test_recomputed_figures_of_the_paper():
    full = hil.select(7, 49, 0).crlb_rad2
    assert full == pytest.approx(3.446e-4, rel=2e-4)
    assert full / hil.select(7, 13, 20, "expected").crlb_rad2 == pytest.approx(0.449, abs=5e-4)
    for count, span in ((13, (0.547, 0.684)), (24, (0.825, 0.902))):
        shares = [full / hil.select(7, count, azimuth).crlb_rad2 for azimuth in range(180)]
        assert (min(shares), max(shares)) == pytest.approx(span, abs=5e-4)
    for count, worst in ((13, 1.022), (9, 1.125)):
        ratios = [
            hil.select(7, count, a).crlb_rad2 / hil.select(7, count, a, "optimal").crlb_rad2
            for a in range(91)
        ]
        assert max(ratios) == pytest.approx(worst, abs=5e-4)


@pytest.mark.parametrize(("size", "count", "excess"), [(9, 33, 1.012), (17, 49, 1.049)])
def test_theorem_1_is_not_optimal_on_larger_arrays(size, count, excess):
    theorem, best = (hil.select(size, count, None, m).crlb_rad2 for m in ("expected", "optimal"))
    assert theorem / best == pytest.approx(excess, abs=1e-3)


def test_theorem_1_takes_the_corners_then_their_neighbours():
    corners = {(x, y) for x in (-3, 3) for y in (-3, 3)}
    neighbours = {(x, y) for x in range(-3, 4) for y in range(-3, 4) if abs(x) + abs(y) == 5}
    assert set(hil.select(7, 5, method="expected").elements) == corners | {(0, 0)}
    assert set(hil.select(7, 13, method="expected").elements) == corners | neighbours | {(0, 0)}
    costs = [paper_crlb_rad2([*corners, *extra], None) for extra in combinations(neighbours, 4)]
    assert hil.select(7, 9, method="expected").crlb_rad2 == pytest.approx(min(costs))
    assert max(costs) / min(costs) == pytest.approx(1.18, abs=0.005)


def test_optimal_equals_every_reference_row():
    with shared("reference/optimal_selection.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) > 200
    for row in rows:
        count, azimuth_deg = int(row["count"]), float(row["azimuth_deg"])
        found = hil.select(int(row["size"]), count, azimuth_deg, "optimal")
        assert len(set(found.elements)) == count
        assert paper_cost(found.elements, azimuth_deg) == pytest.approx(
            float(row["minimum_cost"]), rel=1e-8
        )
        assert found.crlb_rad2 * PAPER_SCALE == pytest.approx(float(row["minimum_cost"]), rel=1e-8)


def test_optimal_equals_enumeration_on_an_irregular_array():
    model = model_of(
        (4, 5), "reference", pitch=(1.0, 0.8), reference=(-1, 1), disabled=frozenset({(1, 2)})
    )
    sets = list(combinations(model.points[1:], 5))
    for azimuth_deg in range(0, 180, 11):
        found = paper_cost(model.points[optimal_set(model, 6, azimuth_deg)], azimuth_deg)
        assert found == pytest.approx(paper_cost(sets, azimuth_deg).min())


@pytest.mark.parametrize("layout", ["reference", "direct", "banks", "matrix"])
def test_optimal_is_never_worse_than_greedy_on_any_rig(tmp_path, layout):
    rig = write_rig(tmp_path, (6, 5), layout)
    for azimuth_deg in (None, 0, 33, 45, 140):
        for count in (3, 4, 9):
            greedy, best = (
                hil.select_for_rig(rig, count, azimuth_deg, m) for m in ("greedy", "optimal")
            )
            assert len(set(best.elements)) == len(set(greedy.elements)) == count
            assert best.crlb_rad2 <= greedy.crlb_rad2 * (1 + 1e-9) < math.inf


def test_random_start_is_seeded_and_worse_on_average():
    found = [hil.select(7, 5, 30, "random", seed) for seed in range(30)]
    assert found[3] == hil.select(7, 5, 30, "random", 3)
    assert len({selection.elements for selection in found}) > 20
    assert 1.2 * hil.select(7, 5, 30).crlb_rad2 < np.mean([s.crlb_rad2 for s in found]) < math.inf


def plan_of(groups, samples):
    from drivers.array.wiring import fixed_cables

    return [DwellPlan(fixed_cables(Grid((7, 7), (1, 1)), group).paths, samples) for group in groups]


def test_general_bound_equals_a_numerical_fisher_matrix():
    grid = Grid((7, 7), (0.05, 0.06))
    groups, samples = [[(0, 0), (3, 1), (-2, 2)], [(1, -3), (-3, 0)], [(0, 0), (2, 3)]], 40

    def mean(parameters):
        azimuth, polar, *gains = parameters
        waves = (arriving(grid.positions_m(g), *np.degrees([azimuth, polar]), 1e4) for g in groups)
        return np.concatenate([w * complex(*gains[2 * n : 2 * n + 2]) for n, w in enumerate(waves)])

    truth = np.array([0.7, 0.9, 1, 0, 0, 1, -1, 0])
    slopes = np.array(
        [(mean(truth + step) - mean(truth - step)) / 2e-4 for step in 1e-4 * np.eye(8)]
    )
    fisher = 2 * samples * 10**0.3 * (slopes.conj() @ slopes.T).real
    found = crlb_rad2(grid, plan_of(groups, samples), 2.4e9, *np.degrees([0.7, 0.9]), snr_db=3)
    assert found == pytest.approx(np.linalg.inv(fisher)[0, 0], rel=1e-3)


def test_the_papers_bound_is_a_special_case():
    grid = Grid((7, 7), (WAVELENGTH_M / 2,) * 2)
    elements = hil.select(7, 9, 25).elements
    star = plan_of([[(0, 0), e] for e in elements[1:]], 2)
    opposite = plan_of([[(-x, -y), (x, y)] for x, y in elements[1:]], 2)
    expected = paper_cost(elements, 25) / PAPER_SCALE
    assert paper_crlb_rad2(elements, 25) == pytest.approx(expected)
    assert crlb_rad2(grid, star, 2.4e9, 25) == pytest.approx(expected)
    assert crlb_rad2(grid, opposite, 2.4e9, 25) == pytest.approx(expected / 4)
    for azimuth_deg in range(0, 180, 5):
        start = hil.select(7, 3, azimuth_deg).elements
        together = crlb_rad2(grid, plan_of([start], 1), 2.4e9, azimuth_deg)
        assert 2.45 < together / paper_crlb_rad2(start, azimuth_deg) < 3.001


def test_false_peaks_of_known_sets():
    searched = [(0, 0), (-3, -1), (-1, -2), (-3, -3), (-2, 0)]
    assert steering_false_peak(searched, HALF_WAVE) == pytest.approx(0.71, abs=0.01)
    assert steering_false_peak(
        hil.select(7, 5, method="expected").elements, HALF_WAVE
    ) == pytest.approx(1)
    assert steering_false_peak(
        hil.select(7, 7, method="expected").elements, HALF_WAVE
    ) == pytest.approx(0.91, abs=0.02)
    model = paper_model(7)
    ours = model.elements_at(unambiguous_set(model, 5, ANY_AZIMUTH, HALF_WAVE))
    assert paper_crlb_rad2(ours, None) <= paper_crlb_rad2(searched, None)


def test_sets_with_a_lower_bound_than_the_preliminary_one_have_false_peaks():
    model = paper_model(6)
    phases = np.stack(np.meshgrid(*[np.linspace(-np.pi, np.pi, 60, endpoint=False)] * 2), axis=-1)

    def second_peak(pattern):
        return np.sort(pattern[pattern == maximum_filter(pattern, 3, mode="wrap")])[-2:][0]

    def is_clean(others, slack):
        total = np.exp(1j * phases @ np.transpose(others)).sum(axis=-1)
        return (
            second_peak(abs(1 + total) / 5) <= 0.75 + slack
            and second_peak(total.real / 4) <= 0.70 + slack
        )

    chosen = model.elements_at(unambiguous_set(model, 5, ANY_AZIMUTH, HALF_WAVE))
    assert is_clean(chosen[1:], 0.01)
    sets = np.array(list(combinations(model.elements[1:], 4)))
    better = sets[
        paper_cost(sets, 0) + paper_cost(sets, 90)
        < paper_cost(chosen, 0) + paper_cost(chosen, 90) - 1e-9
    ]
    assert len(better) > 100
    assert not any(is_clean(others, -0.01) for others in better[:: 1 + len(better) // 3000])


def planner(rig, **acquisition):
    return Planner(rig.grid, rig.wiring, 2.4e9, AcquisitionSettings.model_validate(acquisition))


def test_a_prior_sector_lowers_the_preliminary_bound_inside_it(rig):
    def bound(**preliminary):
        plan = [DwellPlan(group, 1) for group in planner(rig, preliminary=preliminary).preliminary]
        return np.mean([crlb_rad2(rig.grid, plan, 2.4e9, azimuth) for azimuth in range(-10, 11)])

    assert bound(sector_deg=(350, 10)) < 0.7 * bound()


def test_the_direction_objective_trades_azimuth_for_polar_angle(rig):
    designs = {name: planner(rig, main={"objective": name}) for name in ("azimuth", "direction")}
    across, along = (
        {name: p.cost_of(p.design_for(30), at) for name, p in designs.items()} for at in (30, 120)
    )
    assert across["azimuth"] < across["direction"]
    assert across["azimuth"] + along["azimuth"] > across["direction"] + along["direction"]


def test_lookup_table_holds_the_greedy_sets(rig):
    table, model = planner(rig), SelectionModel(rig.grid, rig.wiring)
    for azimuth_deg in (0, 44, 179, 200, 359.7):
        found = {path.element for group in table.design_for(azimuth_deg).groups for path in group}
        assert found == set(model.elements_at(greedy_set(model, 13, round(azimuth_deg) % 180)))


def test_lookup_table_is_cached_by_content_and_survives_damage(rig, tmp_path, monkeypatch):
    monkeypatch.setenv("HIL_CACHE_DIR", str(tmp_path / "cache"))
    first = planner(rig).design_for(30)
    files = sorted(Path(os.environ["HIL_CACHE_DIR"]).iterdir())
    with monkeypatch.context() as patch:
        patch.setattr("hil.selection.planner.choose", lambda *_: pytest.fail("computed again"))
        assert planner(write_rig(tmp_path)).design_for(30) == first
    for file in files:
        file.write_text(file.read_text().replace("[24, 1", "[24, 2"))
    assert planner(rig).design_for(30) == first
    gone = first.groups[0][1].element
    smaller = planner(rig.with_settings(array={"disabled": [gone]})).design_for(30)
    assert gone not in {path.element for group in smaller.groups for path in group}


def test_dwell_shares_match_a_grid_search():
    points = np.array([(-3, 3), (0, 3), (3, 3)])
    moments = np.array([(x * x, x * y, y * y) for x, y in points], dtype=float)

    def cost_at(shares):
        return paper_cost(points * np.sqrt(np.array(shares))[..., None], 10)

    mesh = [(a, b, 1 - a - b) for a in np.arange(0, 1, 0.01) for b in np.arange(0, 0.995 - a, 0.01)]
    assert cost_at(best_shares(moments, azimuth_weighting(10))) == pytest.approx(
        cost_at(mesh).min(), rel=2e-3
    )


@pytest.mark.parametrize(
    "arguments", [(7, 2), (7, 50), (1, 3), (65, 3), (7, 5, math.nan), (7, 5, 0, "best")]
)
def test_impossible_requests_are_refused(arguments):
    with pytest.raises(hil.InputError):
        hil.select(*arguments)
