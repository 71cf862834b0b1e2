"""What passes for the pilot and what does not, on samples made here without the mock."""

import numpy as np
import pytest
from scipy.signal import butter, lfilter

import hil
from drivers.array.wiring import SignalPath
from drivers.dwell import Dwell
from drivers.pilot.matched_filter import MatchedFilter
from drivers.pilot.waveform import Pilot
from tests.support import noise

RATE_HZ, TONE_HZ = 2.5e6, 156_250
TONE, CODE = Pilot(kind="tone", offset_hz=TONE_HZ), Pilot(kind="zadoff_chu")
LEAD_RAD, OTHER_LEAD_RAD = 1.0, -1.7
random = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def reseeded():
    random.bit_generator.state = np.random.default_rng(0).bit_generator.state


def tone(samples, hz=TONE_HZ):
    return np.exp(2j * np.pi * (hz / RATE_HZ * np.arange(samples) + random.random()))


def code(samples, root=25):
    chip = (np.arange(samples) + random.integers(139)) % 139
    return np.exp(-1j * np.pi * root * chip * (chip + 1) / 139) * tone(samples, 900)


def narrow_noise(samples, width_hz):
    filtered = lfilter(*butter(2, width_hz / RATE_HZ), noise(random, samples + 4000))[4000:]
    return filtered * (RATE_HZ / width_hz) ** 0.5 * tone(samples)


def hear(pilot, own=None, other=None, samples=600, channels=2, count=12):
    """`own` and `other` give a dwell's waveform from its length and number."""
    dwells = []
    for number in range(count):
        block = noise(random, channels, samples)
        for wave, lead_rad in ((own, LEAD_RAD), (other, OTHER_LEAD_RAD)):
            if wave is not None:
                block += np.outer(
                    np.exp(1j * lead_rad * np.arange(channels)), wave(samples, number)
                )
        paths = tuple(SignalPath((number, row), row) for row in range(channels))
        dwells.append(Dwell(paths, block.astype(np.complex64) / 1000))
    return MatchedFilter(pilot, hil.RadioState(2.4e9, RATE_HZ)).hear(dwells)


def phase_errors_in_sigmas(hearing):
    return np.array(
        [
            (np.angle(r.signature[1] / r.signature[0]) - LEAD_RAD) * (r.energy / r.noise / 2) ** 0.5
            for r in hearing.pilot_readings()
        ]
    )


@pytest.mark.parametrize("channels", [2, 4, 13])
@pytest.mark.parametrize("samples", [85, 600, 9000])
@pytest.mark.parametrize(
    ("pilot", "other", "words"),
    [
        (TONE, lambda n, _: 10 * noise(random, n), "modulated or wideband"),
        (TONE, lambda n, _: 10 * narrow_noise(n, 150e3), "Heard: a"),
        (TONE, lambda n, k: 10 * tone(n, 20e3 + 95e3 * k), "moves in frequency"),
        (TONE, lambda n, _: 10 * tone(n, -600e3), "a tone at -600.0 kHz"),
        (CODE, lambda n, _: 10 * tone(n, 216e3), "a tone at +21"),
        (CODE, lambda n, _: 10 * code(n, 26), "root 25"),
        (CODE, lambda n, _: 10 * code(n).conj(), "I and Q are swapped"),
        (TONE, lambda n, _: 10 * tone(n).conj(), "I and Q are swapped"),
    ],
)
def test_what_is_not_the_pilot_is_refused_and_named(pilot, other, words, samples, channels):
    hearing = hear(pilot, None, other, samples, channels, 6)
    with pytest.raises(hil.NoSignalError) as refusal:
        hearing.pilot_readings()
    assert words in str(refusal.value)


@pytest.mark.parametrize("width_hz", [12e3, 25e3, 50e3])
def test_a_signal_a_few_cells_wide_is_no_tone(width_hz):
    assert not any(
        hear(TONE, None, lambda n, _: 10 * narrow_noise(n, width_hz)).proven for _ in range(20)
    )


@pytest.mark.parametrize("apart_hz", [-50e3, 12e3, 100e3, 700e3])
def test_a_carrier_25_db_up_leaves_the_pilots_phase_alone(apart_hz):
    hearing = hear(
        TONE, lambda n, _: tone(n), lambda n, _: 18 * tone(n, TONE_HZ + apart_hz), count=60
    )
    assert hearing.flags == ("interference",)
    assert phase_errors_in_sigmas(hearing).std() == pytest.approx(1, abs=0.3)
    assert np.mean([r.noise for r in hearing.readings]) == pytest.approx(1e-6, rel=0.2)
    assert [t.offset_hz for t in hearing.tones] == pytest.approx([TONE_HZ + apart_hz], abs=50)


def test_a_carrier_is_notched_before_the_code_is_correlated():
    hearing = hear(CODE, lambda n, _: code(n), lambda n, _: 18 * tone(n, 333e3), count=60)
    assert hearing.flags == ("interference",)
    assert np.mean([r.noise for r in hearing.readings]) == pytest.approx(1e-6, rel=0.2)


@pytest.mark.parametrize("level", [1.5, 4, 7])
def test_each_dwells_noise_covers_an_interferer_with_a_direction(level):
    hearing = hear(
        TONE, lambda n, _: 1.5 * tone(n), lambda n, _: level * noise(random, n), count=200
    )
    assert 0.6 < phase_errors_in_sigmas(hearing).std() < 1.15
    assert hearing.flags == ("interference",)


def test_the_dwells_of_a_burst_are_the_gaps():
    hearing = hear(TONE, lambda n, _: tone(n), lambda n, k: (k in (2, 7)) * 20 * noise(random, n))
    assert (hearing.gaps, hearing.flags) == ((2, 7), ("interference",))


@pytest.mark.parametrize(
    "own",
    [
        lambda n, k: 30 * tone(n, TONE_HZ + 100 * k),
        lambda n, _: 30 * tone(n) * np.exp(1j * np.cumsum(random.normal(0, 0.01, n))),
        lambda n, _: 30 * tone(n) + 3 * tone(n, TONE_HZ + 40e3) + 2 * tone(n, 1700),
        lambda n, _: 5 * tone(n) * (abs(np.arange(n) - random.uniform(100, n - 100)) < 100),
    ],
    ids=["drift", "phase noise", "spur and carrier leak", "short packets"],
)
@pytest.mark.parametrize("samples", [700, 8192])
def test_a_real_sources_own_flaws_raise_no_flag(own, samples):
    hearing = hear(TONE, own, samples=samples)
    assert (hearing.proven, hearing.flags, hearing.gaps) == (True, (), ())
    assert abs(phase_errors_in_sigmas(hearing)).max() < 4
