"""Packing, the front end and the mock scene."""

import numpy as np
import pytest

import hil
from drivers.array.geometry import Grid
from drivers.array.layouts import standard_wiring
from drivers.array.packing import link_paths, order_for_few_moves, pack
from drivers.array.wiring import SignalPath, Wiring, channels_of
from drivers.capture.frontend import SwitchedFrontEnd
from hil.bench.devices import build_devices
from tests.support import write_rig

GRID = Grid((7, 7), (1.0, 1.0))
SET = [(0, 0), (3, 3), (-3, -3), (-3, 3), (3, -3), (2, 3), (-2, -3), (-3, 2), (3, -2)]


def is_linked(groups, key):
    reached = {key(path) for path in groups[0]}
    for _ in groups:
        reached |= {key(p) for group in groups if reached & set(map(key, group)) for p in group}
    return reached == {key(path) for group in groups for path in group}


@pytest.mark.parametrize(
    ("layout", "receivers", "dwells"),
    [("reference", 2, 8), ("direct", 0, 1), ("banks", 4, 3), ("matrix", 2, 8), ("matrix", 3, 4)],
)
def test_packing_is_linked_and_as_short_as_counting_allows(layout, receivers, dwells):
    wiring = standard_wiring(GRID, layout, receivers)
    groups = pack(wiring, SET)
    assert len(groups) == dwells
    assert {path.element for group in groups for path in group} == set(SET)
    assert is_linked(groups, lambda path: path.element)
    assert not any(wiring.conflict(channels_of(group)) for group in groups)
    every = link_paths(wiring, (0, 0))
    assert {path for group in every for path in group} == set(wiring.paths)
    assert is_linked(every, lambda path: path)


def test_opposite_elements_are_paired_on_a_matrix():
    groups = pack(standard_wiring(GRID, "matrix"), SET[1:], lambda dx, dy: dx * dx + dy * dy)
    assert len(groups) == 4
    assert all(
        np.sum([path.element for path in group], axis=0).tolist() == [0, 0] for group in groups
    )


def test_ganged_switches_are_not_asked_for_two_positions():
    paths = [SignalPath((x, y), y, (101 + x,)) for x in (0, 1) for y in (0, 1)] + [
        SignalPath((2, 2), 2)
    ]
    wiring = Wiring(tuple(paths), poles=((101, 102),))
    groups = pack(wiring, [path.element for path in paths])
    assert sorted(sorted(channels_of(group)) for group in groups) == [[101], [102]]


@pytest.mark.parametrize(
    ("layout", "elements", "cause"),
    [
        ("reference", [(0, 0), (1, 1), (3, 3)], "one line"),
        ("reference", [(1, 0), (1, 1), (3, 3)], "no reference"),
        ("direct", [(0, 0), (1, 0), (9, 9)], "no usable path"),
    ],
)
def test_sets_that_give_no_direction_are_refused(layout, elements, cause):
    with pytest.raises(hil.InputError, match=cause):
        pack(standard_wiring(GRID, layout), elements)


def test_ordering_visits_each_leaf_switch_once():
    groups = pack(standard_wiring(GRID, "reference"), GRID.elements)
    shuffled = [groups[n] for n in np.random.default_rng(0).permutation(48)]
    roots = [group[1].channels[0] for group in order_for_few_moves(shuffled)]
    assert np.count_nonzero(np.diff(roots)) == 5


def capture(folder, elements=((0, 0), (1, 0), (0, 1)), samples=8192, **mock):
    rig = write_rig(
        folder, (3, 3), mock={"snr_db": 40, "source": {"azimuth_deg": 0, "polar_deg": 30}} | mock
    )
    devices = build_devices(rig)
    front_end = SwitchedFrontEnd(rig.wiring, devices.radio, devices.switch)
    front_end.open()
    return {dwell.elements[1]: dwell for dwell in front_end.capture_elements(elements, samples)}


def ratio(dwell):
    reference, other = dwell.samples - dwell.samples.mean(axis=1, keepdims=True)
    return np.vdot(reference, other) / np.vdot(reference, reference)


def test_the_element_nearer_the_source_leads(tmp_path):
    dwells = capture(tmp_path)
    assert dwells[1, 0].elements == ((0, 0), (1, 0))
    assert np.angle(ratio(dwells[1, 0]), deg=True) == pytest.approx(90, abs=0.3)
    assert np.angle(ratio(dwells[0, 1]), deg=True) == pytest.approx(0, abs=0.3)
    assert abs(np.angle(dwells[1, 0].samples[0, 0] / dwells[0, 1].samples[0, 0])) > 0.1


def test_the_mock_is_seeded(tmp_path):
    first, again, other = (capture(tmp_path, seed=seed)[1, 0].samples for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_noise_offset_dc_and_twelve_bits(tmp_path):
    row = capture(tmp_path, samples=65536, snr_db=0, carrier_offset_hz=20e3, dc_dbfs=-30)[
        1, 0
    ].samples[0]
    spectrum = abs(np.fft.fft(row - row.mean(), norm="forward")) ** 2
    peak = spectrum.argmax()
    assert peak / len(row) * 2.5e6 == pytest.approx(176_250, abs=80)
    assert spectrum[peak - 30 : peak + 30].sum() / spectrum.sum() == pytest.approx(0.5, abs=0.02)
    assert 20 * np.log10(abs(row.mean())) == pytest.approx(-30, abs=0.3)
    loud = capture(tmp_path, level_dbfs=3)[1, 0]
    codes = loud.samples.real * 2048
    assert (codes.min(), codes.max(), loud.flags) == (-2048, 2047, ("clipped",))
    assert np.array_equal(codes, codes.round())


def test_leakage_reaches_a_dead_path(tmp_path):
    levels = [
        abs(ratio(capture(tmp_path, dead=[(1, 0)], leakage_db=db)[1, 0])) for db in (-20, -40)
    ]
    assert levels[0] / levels[1] == pytest.approx(10, rel=0.05)


def test_a_reflection_adds_as_a_second_wave(tmp_path):
    echo = {"azimuth_deg": 180, "polar_deg": 30, "level_db": 20 * np.log10(0.5)}
    # (j - 0.5 j) / (1 + 0.5)
    assert ratio(capture(tmp_path, reflection=echo)[1, 0]) == pytest.approx(1j / 3, abs=0.005)


def test_the_source_moves_with_the_samples_taken(rig):
    with hil.Testbed(rig.with_settings(mock={"azimuth_rate_deg_s": 50})) as testbed:
        testbed.acquire()
        assert testbed.scene.source.azimuth_deg == pytest.approx(30 + 50 * (10240 / 2.5e6 + 16e-3))
