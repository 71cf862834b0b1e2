import numpy as np
import pytest

import hil
from drivers.pilot.reading import gram
from tests.support import WAVELENGTH_M, arriving, noise

METHODS = pytest.mark.parametrize("method", ["ml", "music"])
SQUARE_M = np.array([(0, 0), (1, 0), (0, 1), (1, 1)]) * WAVELENGTH_M / 2
GRID_M = np.array([(x, y) for x in range(-2, 3) for y in range(-2, 3)]) * WAVELENGTH_M / 2


def observe(positions_m, azimuth_deg, polar_deg, random, snr_db=0.0, samples=256, range_m=1e6):
    wave = arriving(positions_m, azimuth_deg, polar_deg, range_m)
    return np.outer(wave, noise(random, samples)) + 10 ** (-snr_db / 20) * noise(
        random, len(wave), samples
    )


# Half a wavelength apart, the next element along x leads by 180° sin(polar) cos(azimuth).
@METHODS
@pytest.mark.parametrize("samples", [1, 16])
@pytest.mark.parametrize(
    ("lead_x_deg", "lead_y_deg", "azimuth_deg", "polar_deg"),
    [
        (90, 0, 0, 30),
        (90, 90, 45, 45),
        (-90, 90, 135, 45),
        (-135, -77.9423, 210, 60),
        (45, -77.9423, 300, 30),
        (90, -0.1571, 359.9, 30),
        (90, 0.1571, 0.1, 30),
        (0, 3.1414, 90, 1),
    ],
)
def test_phases_worked_out_by_hand(method, samples, lead_x_deg, lead_y_deg, azimuth_deg, polar_deg):
    phases = np.radians([0, lead_x_deg, lead_y_deg, lead_x_deg + lead_y_deg])
    found = hil.estimate_direction(
        np.outer(np.exp(1j * phases), np.ones(samples)), SQUARE_M, 2.4e9, method
    )
    assert 0 <= found.azimuth_deg < 360
    assert (found.azimuth_deg - azimuth_deg + 180) % 360 - 180 == pytest.approx(0, abs=1e-3)
    assert found.polar_deg == pytest.approx(polar_deg, abs=1e-3)
    assert found.flags == (("near_boresight",) if polar_deg == 1 else ())


def test_boresight_has_no_azimuth():
    found = hil.estimate_direction(np.ones((4, 8), complex), SQUARE_M, 2.4e9)
    assert found.polar_deg < 1e-6
    assert (found.flags, found.sigma_deg) == (("near_boresight",), 180)


@METHODS
def test_the_estimate_is_the_top_of_the_textbook_spectrum(method):
    random = np.random.default_rng(1)
    azimuths, polars = np.radians(np.meshgrid(np.arange(0, 360, 1.0), np.arange(0, 90.1, 1.0)))
    sky = np.column_stack([(np.sin(polars) * f(azimuths)).ravel() for f in (np.cos, np.sin)])
    for _ in range(40):
        positions_m = random.uniform(-1.2, 1.2, (7, 2)) * WAVELENGTH_M
        iq = observe(positions_m, random.uniform(0, 360), random.uniform(0, 90), random)
        iq += 0.9 * observe(positions_m, random.uniform(0, 360), random.uniform(0, 90), random)
        found = hil.estimate_direction(iq, positions_m, 2.4e9, method)
        cosines = np.vstack([found.direction.unit_vector[:2], sky])
        steering = np.exp(2j * np.pi / WAVELENGTH_M * cosines @ positions_m.T)
        covariance = iq @ iq.conj().T
        if method == "ml":
            spectrum = ((steering.conj() @ covariance) * steering).sum(axis=1).real
        else:
            spectrum = 1 / (abs(steering.conj() @ np.linalg.eigh(covariance)[1][:, :-1]) ** 2).sum(
                axis=1
            )
        assert spectrum[0] >= spectrum.max() * (1 - 1e-6)


@METHODS
def test_error_matches_the_bound_and_the_error_bar(method):
    random = np.random.default_rng(2)
    azimuths = random.uniform(0, 360, 400)
    found = [
        hil.estimate_direction(observe(GRID_M, a, 60, random), GRID_M, 2.4e9, method)
        for a in azimuths
    ]
    errors = (np.array([f.azimuth_deg for f in found]) - azimuths + 180) % 360 - 180
    by_hand_deg = np.degrees((2 * 256 * np.pi**2 * 0.75 * 50) ** -0.5)
    assert np.mean([f.bound_deg for f in found]) == pytest.approx(by_hand_deg, rel=0.02)
    assert errors.std() == pytest.approx(by_hand_deg, rel=0.1)
    assert 0.92 < np.mean(abs(errors) < 1.96 * np.array([f.sigma_deg for f in found])) < 0.99
    assert not any(f.flags for f in found)


@pytest.mark.parametrize("samples", [1, 4, 64, 2048])
def test_noise_alone_gives_no_angle(samples):
    random = np.random.default_rng(3)
    for _ in range(100):
        unequal_gains = random.uniform(0.3, 3, (25, 1))
        with pytest.raises(hil.NoSignalError):
            hil.estimate_direction(unequal_gains * noise(random, 25, samples), GRID_M, 2.4e9)


def test_silence_and_a_single_live_element_give_no_angle():
    iq = np.zeros((4, 64), complex)
    for level in (0, 1):
        iq[2] = level
        with pytest.raises(hil.NoSignalError):
            hil.estimate_direction(iq, SQUARE_M, 2.4e9)


@METHODS
def test_an_ambiguous_set_names_the_truth_among_its_rivals(method):
    corners_m = np.array([(0, 0), (3, 3), (-3, 3), (3, -3), (-3, -3)]) * WAVELENGTH_M / 2
    random, wrong = np.random.default_rng(4), 0
    for azimuth_deg in random.uniform(0, 360, 100):
        found = hil.estimate_direction(
            observe(corners_m, azimuth_deg, 60, random), corners_m, 2.4e9, method
        )
        truth = hil.Direction(azimuth_deg, 60)
        assert "ambiguous" in found.flags
        assert min(truth.separation_deg(option) for option in (found.direction, *found.rivals)) < 2
        wrong += truth.separation_deg(found.direction) > 5
    assert wrong > 80


def test_a_second_source_and_scrambled_phases_are_a_poor_fit():
    random = np.random.default_rng(5)
    iq = observe(GRID_M, 40, 50, random, 20)
    clean = hil.estimate_direction(iq, GRID_M, 2.4e9)
    scrambled = hil.estimate_direction(
        iq * np.exp(0.4j * random.standard_normal((25, 1))), GRID_M, 2.4e9
    )
    assert scrambled.direction.separation_deg(clean.direction) < scrambled.radius95_deg < 5
    assert scrambled.flags == ()
    chaotic = iq * np.exp(0.9j * np.random.default_rng(0).standard_normal((25, 1)))
    assert "poor_fit" in hil.estimate_direction(chaotic, GRID_M, 2.4e9).flags
    assert scrambled.misfit_deg == pytest.approx(np.degrees(0.4), rel=0.3)
    assert scrambled.sigma_deg > 30 * clean.sigma_deg
    assert (
        "poor_fit"
        in hil.estimate_direction(
            iq + 0.7 * observe(GRID_M, 200, 30, random, 20), GRID_M, 2.4e9
        ).flags
    )


def test_a_dead_element_and_a_set_of_three_are_flagged():
    random = np.random.default_rng(6)
    iq = observe(GRID_M, 40, 50, random, 10)
    iq[3] = 0.3 * noise(random, 256)
    found = hil.estimate_direction(iq, GRID_M, 2.4e9)
    assert found.flags == ("weak_path",)
    assert found.azimuth_deg == pytest.approx(40, abs=0.2)
    assert hil.estimate_direction(
        observe(SQUARE_M[:3], 40, 30, random), SQUARE_M[:3], 2.4e9
    ).flags == ("no_redundancy",)


@METHODS
def test_a_given_range_undoes_the_curvature(method):
    iq = observe(GRID_M, 110, 55, np.random.default_rng(7), 60, range_m=0.8)
    near = hil.estimate_direction(iq, GRID_M, 2.4e9, method, range_m=0.8)
    assert (near.azimuth_deg, near.polar_deg, near.flags) == (
        pytest.approx(110, abs=0.01),
        pytest.approx(55, abs=0.01),
        (),
    )
    flat = hil.estimate_direction(iq, GRID_M, 2.4e9, method)
    assert flat.misfit_deg > 10
    assert 0.3 < flat.direction.separation_deg(near.direction) < flat.radius95_deg


def test_a_source_on_the_horizon():
    random, positions_m = np.random.default_rng(8), 0.8 * GRID_M
    for azimuth_deg in range(0, 360, 25):
        found = hil.estimate_direction(
            observe(positions_m, azimuth_deg, 90, random), positions_m, 2.4e9
        )
        assert abs((found.azimuth_deg - azimuth_deg + 180) % 360 - 180) < 0.5
        assert found.flags == ("near_horizon",) or found.polar_deg < 87
        assert 90 - found.polar_deg < 3 * found.polar_sigma_deg


@pytest.mark.parametrize("scale", [1e-9, 1, 3e4])
def test_scale_precision_and_memory_order_do_not_matter(scale):
    iq = observe(GRID_M, 77, 40, np.random.default_rng(9))
    other = np.asfortranarray(iq * scale).astype(np.complex64)
    expected = hil.estimate_direction(iq, GRID_M, 2.4e9).azimuth_deg
    assert hil.estimate_direction(
        other, GRID_M.tolist(), 2_400_000_000
    ).azimuth_deg == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"iq": np.ones((4, 8))}, "complex"),
        ({"iq": np.ones((8, 4), complex)}, "one row for each"),
        ({"iq": np.ones((4, 0), complex)}, "complex"),
        ({"iq": np.full((4, 8), complex("nan"))}, "NaN"),
        ({"positions_m": [(n, n) for n in range(4)]}, "one line"),
        ({"positions_m": SQUARE_M * np.nan}, "NaN"),
        ({"positions_m": SQUARE_M * 1000}, "units"),
        ({"carrier_hz": 2.4}, "units"),
        ({"carrier_hz": -1}, "positive"),
        ({"method": "esprit"}, "ml or music"),
        ({"range_m": 0.01}, "range"),
    ],
)
def test_bad_arguments_name_the_cause(change, cause):
    arguments = {"iq": np.ones((4, 8), complex), "positions_m": SQUARE_M, "carrier_hz": 2.4e9}
    with pytest.raises(hil.InputError, match=cause):
        hil.estimate_direction(**arguments | change)


def test_the_covariance_is_the_textbook_one():
    rows = np.random.default_rng(0).standard_normal((13, 2048)).view(complex)
    assert gram(rows) == pytest.approx(np.einsum("an,bn->ab", rows, rows.conj()))


def test_one_element_far_stronger_than_the_rest_is_flagged():
    iq = observe(GRID_M, 40, 50, np.random.default_rng(0))
    iq[0] *= 1e7
    assert "weak_path" in hil.estimate_direction(iq, GRID_M, 2.4e9).flags
