"""Several unknown waveforms on one channel, from phases worked out by distance."""

from pathlib import Path

import numpy as np
import pytest

import hil
from tests.support import arriving, noise, shared, write_sigmf

POSITIONS_M = np.array([(x, y) for y in range(-2, 2) for x in range(-2, 2)]) * 0.06
SOURCES = [(20, 50, 3.0), (150, 30, 2.0), (260, 55, 1.0)]


def samples(sources, seed=0, coherent=False, count=400):
    random = np.random.default_rng(seed)
    common, iq = noise(random, count), noise(random, 16, count)
    for azimuth_deg, polar_deg, amplitude in sources:
        wave = common * np.exp(2j * np.pi * random.random()) if coherent else noise(random, count)
        iq += amplitude * np.outer(arriving(POSITIONS_M, azimuth_deg, polar_deg), wave)
    return iq


def assert_found(found, sources, within_deg=1.0):
    assert len(found) == len(sources)
    for bearing, (*angles, _) in zip(found, sources, strict=True):
        assert bearing.error_deg(hil.Direction(*angles)) < within_deg


@pytest.mark.parametrize("method", ["ml", "music"])
@pytest.mark.parametrize("count", range(4))
def test_they_are_counted_found_and_ranked(method, count):
    for seed in range(3):
        found = hil.estimate_directions(
            samples(SOURCES[:count], seed), POSITIONS_M, 2.4e9, method=method
        )
        assert_found(found, SOURCES[:count])
        assert [b.snr_db for b in found] == pytest.approx([9.5, 6.0, 0.0][:count], abs=1)
        assert not any(b.flags for b in found)


def test_coherent_sources_need_ml_and_music_owns_up():
    iq = samples(SOURCES, coherent=True)
    assert_found(hil.estimate_directions(iq, POSITIONS_M, 2.4e9), SOURCES)
    for bearing in hil.estimate_directions(iq, POSITIONS_M, 2.4e9, 3, method="music"):
        nearest_deg = min(bearing.error_deg(hil.Direction(a, p)) for a, p, _ in SOURCES)
        assert bearing.flags or nearest_deg < 1.5 * bearing.radius95_deg


@pytest.mark.parametrize("coherent", [False, True])
def test_unequal_and_dead_channels(coherent):
    gains = 10 ** np.random.default_rng(1).uniform(-0.3, 0.3, (16, 1))
    gains[5] = 0
    found = hil.estimate_directions(
        gains * samples(SOURCES[:2], 0, coherent), POSITIONS_M, 2.4e9, 2
    )
    assert_found(found, SOURCES[:2], 1.5)
    assert all("weak_path" in bearing.flags for bearing in found)


def test_a_close_pair_is_resolved_and_the_radius_covers():
    pair, inside = [(40, 25, 3.3), (40, 39, 3.0)], []
    for seed in range(30):
        found = hil.estimate_directions(samples(pair, seed), POSITIONS_M, 2.4e9, 2)
        found.sort(key=lambda bearing: bearing.polar_deg)
        assert_found(found, pair)
        inside += [
            b.error_deg(hil.Direction(*s[:2])) / b.radius95_deg
            for b, s in zip(found, pair, strict=True)
        ]
    assert 0.7 < np.percentile(inside, 95) < 1.3


def test_a_source_that_is_not_there_and_an_alias_are_flagged():
    real, extra = hil.estimate_directions(samples(SOURCES[:1]), POSITIONS_M, 2.4e9, 2)
    assert (real.flags, "poor_fit" in extra.flags) == ((), True)
    (aliased,) = hil.estimate_directions(samples(SOURCES[:1]), 2 * POSITIONS_M, 2.4e9, 1)
    assert "ambiguous" in aliased.flags


def test_a_count_is_unsure_when_the_array_is_not_as_stated():
    phases = np.exp(0.3j * np.random.default_rng(0).normal(size=(16, 1)))
    found = hil.estimate_directions(phases * samples([(20, 50, 10)]), POSITIONS_M, 2.4e9)
    assert "count_unsure" in found[0].flags


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"iq": None}, "either iq, or a covariance"),
        ({"iq": None, "covariance": np.eye(16, dtype=complex)}, "snapshots"),
        ({"iq": None, "covariance": np.tri(16, dtype=complex), "snapshots": 9}, "conjugate"),
        ({"count": 15}, "need 17 working elements"),
        ({"count": 1.5}, "whole number"),
        ({"iq": np.full((16, 9), np.nan, complex)}, "NaN"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(hil.InputError, match=cause):
        hil.estimate_directions(
            **{"iq": samples([]), "positions_m": POSITIONS_M, "carrier_hz": 2.4e9} | arguments
        )


def test_the_command_and_a_rig_that_cannot(rig, cli):
    rows = "".join(f"{n},{1e3 * x:.0f},{1e3 * y:.0f}\n" for n, (x, y) in enumerate(POSITIONS_M))
    Path("p.csv").write_text("element,x_mm,y_mm\n" + rows)
    Path("r.yaml").write_text(
        "array: {positions: p.csv}\npilot: {kind: unknown}\ncalibration: none\n"
    )
    file = write_sigmf("s", 0.01 * samples(SOURCES) + 0.05)
    for wanted in ("3", "auto"):
        results = cli("estimate", "r.yaml", file, "--sources", wanted, "--json").results
        assert [r["azimuth_deg"] for r in results] == pytest.approx([20, 150, 260], abs=1)
    cli("estimate", "r.yaml", write_sigmf("n", 0.01 * samples([])), "--sources", "auto").failed(4)
    assert cli("run", rig.path, "--record", "switched").status == 0
    cli("estimate", rig.path, "switched", "--sources", "2").failed(
        2, "only 2 of its elements were sampled at the same time"
    )


def test_cas_a_cyg_a_and_the_sun():
    sky = np.load(shared("sky/lofar.npz"))
    found = hil.estimate_directions(
        None,
        sky["positions_m"],
        sky["carrier_hz"],
        3,
        covariance=sky["covariance"],
        snapshots=sky["snapshots"],
    )
    for truth in sky["truth_deg"]:
        assert min(bearing.error_deg(hil.Direction(*truth)) for bearing in found) < 1.5


@pytest.mark.parametrize("count", [1, 2])
def test_the_radius_covers_errors_in_the_elements(count):
    random, inside = np.random.default_rng(0), []
    for seed in range(25):
        errors = np.exp(1j * np.radians(10) * random.standard_normal((16, 1)))
        iq = errors * samples(SOURCES[:count], seed)
        found = hil.estimate_directions(iq, POSITIONS_M, 2.4e9, count)
        for bearing, (*angles, _) in zip(found, SOURCES, strict=False):
            inside.append(bearing.error_deg(hil.Direction(*angles)) < bearing.radius95_deg < 8)
    assert np.mean(inside) > 0.87


def test_one_source_has_one_bearing_by_either_function():
    iq = samples(SOURCES[:1])
    one, (same,) = (
        hil.estimate_direction(iq, POSITIONS_M, 2.4e9),
        hil.estimate_directions(iq, POSITIONS_M, 2.4e9),
    )
    assert (same.azimuth_deg, same.radius95_deg) == pytest.approx(
        (one.azimuth_deg, one.radius95_deg)
    )


def test_music_keeps_the_weaker_sources_of_a_real_sky():
    sky = np.load(shared("sky/lofar.npz"))
    keys = {"covariance": sky["covariance"], "snapshots": sky["snapshots"], "method": "music"}
    found = hil.estimate_directions(None, sky["positions_m"], sky["carrier_hz"], 3, **keys)
    assert (
        max(min(b.error_deg(hil.Direction(*own)) for b in found) for own in sky["truth_deg"]) < 1.5
    )
