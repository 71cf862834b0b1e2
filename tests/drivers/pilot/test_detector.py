"""What passes for the pilot and what does not, on samples made here without the mock."""

import numpy as np
import pytest
from scipy.signal import butter, lfilter

import hil
from drivers.array.wiring import SignalPath
from drivers.dwell import Dwell
from drivers.pilot.cfar import median_factor
from drivers.pilot.detector import Detector
from drivers.pilot.lines import LineFit
from drivers.pilot.lock import Lock, Tone, candidates
from drivers.pilot.segments import stacks_of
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


def detect(dwells, *pilots, lock=None):
    return (
        Detector(pilots, hil.RadioState(2.4e9, RATE_HZ), [lock or Lock()])
        .add(dwells)
        .detections()[0]
    )


def hear(pilot, own=None, other=None, samples=600, channels=2, count=12, lock=None, **labels):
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
        dwells.append(Dwell(paths, block.astype(np.complex64) / 1000, **labels))
    return detect(dwells, pilot, lock=lock)


def phase_errors_in_sigmas(detection):
    return np.array(
        [
            (np.angle(r.signature[1] / r.signature[0]) - LEAD_RAD) * (r.energy / r.noise / 2) ** 0.5
            for r in detection.pilot_readings()
        ]
    )


@pytest.mark.parametrize(
    ("samples", "channels"), [(85, 2), (85, 13), (600, 2), (600, 4), (600, 13), (9000, 2)]
)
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
    detection = hear(pilot, None, other, samples, channels, 6)
    with pytest.raises(hil.NoSignalError) as refusal:
        detection.pilot_readings()
    assert words in str(refusal.value)


@pytest.mark.parametrize("width_hz", [12e3, 25e3, 50e3])
def test_a_signal_a_few_cells_wide_is_no_tone(width_hz):
    assert not any(
        hear(TONE, None, lambda n, _: 10 * narrow_noise(n, width_hz)).proven for _ in range(20)
    )


@pytest.mark.parametrize("apart_hz", [-50e3, 12e3, 100e3, 700e3])
def test_a_carrier_25_db_up_leaves_the_pilots_phase_alone(apart_hz):
    detection = hear(
        TONE, lambda n, _: tone(n), lambda n, _: 18 * tone(n, TONE_HZ + apart_hz), count=60
    )
    assert detection.flags == ("interference",)
    assert phase_errors_in_sigmas(detection).std() == pytest.approx(1, abs=0.3)
    assert np.mean([r.noise for r in detection.readings]) == pytest.approx(1e-6, rel=0.2)
    assert [t.offset_hz for t in detection.interferers] == pytest.approx(
        [TONE_HZ + apart_hz], abs=50
    )


def test_a_carrier_is_notched_before_the_code_is_correlated():
    detection = hear(CODE, lambda n, _: code(n), lambda n, _: 18 * tone(n, 333e3), count=60)
    assert detection.flags == ("interference",)
    assert np.mean([r.noise for r in detection.readings]) == pytest.approx(1e-6, rel=0.2)


@pytest.mark.parametrize("level", [1.5, 4, 7])
def test_each_dwells_noise_covers_an_interferer_with_a_direction(level):
    detection = hear(
        TONE, lambda n, _: 1.5 * tone(n), lambda n, _: level * noise(random, n), count=200
    )
    assert 0.6 < phase_errors_in_sigmas(detection).std() < 1.15
    assert detection.flags == ("interference",)


def test_the_dwells_of_a_burst_are_the_gaps():
    detection = hear(TONE, lambda n, _: tone(n), lambda n, k: (k in (2, 7)) * 20 * noise(random, n))
    assert (detection.gaps, detection.flags) == ((2, 7), ("interference",))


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
    detection = hear(TONE, own, samples=samples)
    assert (detection.proven, detection.flags, detection.gaps) == (True, (), ())
    assert abs(phase_errors_in_sigmas(detection)).max() < 4


def steady(level, hz=TONE_HZ):
    return lambda n, _: level * tone(n, hz)


def dwell_of(*waves, samples=600, number=0):
    """Each wave is a waveform and its lead on the second channel."""
    block = noise(random, 2, samples) + sum(
        np.outer([1, np.exp(1j * lead)], w) for w, lead in waves
    )
    paths = (SignalPath((0, 0), 0), SignalPath((number, 1), 1))
    return Dwell(paths, block.astype(np.complex64) / 1000)


def test_the_median_factor_gives_its_false_alarm_rate_by_brute_force():
    cells = np.sort(random.exponential(size=(200_000, 32)))[:, 16]
    # The chance that one more cell exceeds the threshold, averaged over the estimates.
    assert np.exp(-median_factor(32, 1) * cells).mean() == pytest.approx(np.exp(-9), rel=0.05)


def test_a_wide_interferer_makes_no_lines_and_a_skirt_none_beside_its_own():
    wide = [dwell_of((10 * narrow_noise(600, 500e3), 1)) for _ in range(20)]
    wandering = 30 * tone(4096) * np.exp(1j * np.sin(2 * np.pi * 1.5 * np.arange(4096) / 4096) / 20)
    for dwells, count in ((wide, 0), ([dwell_of((wandering, 1), samples=4096)], 1)):
        assert [LineFit(stack).counts.max() for stack in stacks_of(dwells, 0)] == [count]


def test_each_of_twenty_lines_is_found_once_at_its_frequency():
    hertz = np.linspace(-1.2e6, 1.2e6, 20) + random.uniform(-5e4, 5e4, 20)
    waves = [(10 ** random.uniform(0, 2) * tone(600, hz), random.uniform(0, 6)) for hz in hertz]
    (fit,) = map(LineFit, stacks_of([dwell_of(*waves)], 0))
    assert np.sort(fit.cycles[0]) * RATE_HZ == pytest.approx(hertz, abs=250)


def test_a_pilot_too_weak_for_any_one_dwell_is_found_beside_a_carrier():
    detection = hear(TONE, steady(0.1), steady(3, TONE_HZ + 60e3), count=60)
    assert detection.lock.pilot.offset_hz == pytest.approx(TONE_HZ, abs=1e3)
    assert (detection.flags, len(detection.rivals)) == (("interference",), 1)


def test_a_side_band_nearer_the_stated_offset_is_not_the_pilot():
    detection = hear(TONE, lambda n, _: 30 * tone(n, TONE_HZ + 30e3) + 3 * tone(n, TONE_HZ + 5e3))
    assert detection.lock.pilot.offset_hz == pytest.approx(TONE_HZ + 30e3, abs=50)


def test_a_user_in_a_louder_ones_direction_is_found_but_its_spur_is_no_user():
    other = Pilot(kind="tone", offset_hz=-600e3)
    for level, is_found in ((3, True), (0.6, False)):
        waves = [[(30 * tone(600, -600e3) + level * tone(600), 1)] for _ in range(8)]
        dwells = [dwell_of(*own, number=n) for n, own in enumerate(waves)]
        assert detect(dwells, TONE, other).proven == is_found


def test_the_radios_image_of_a_mirrored_pilot_is_not_the_pilot():
    detection = hear(TONE, steady(100, -TONE_HZ), steady(1))
    assert (detection.proven, "I and Q are swapped" in detection.reason()) == (False, True)


def test_a_passing_tone_on_the_pilots_frequency_spoils_only_its_dwell():
    detection = hear(TONE, steady(1), lambda n, k: (k == 3) * 10 * tone(n))
    assert [n for n, reading in enumerate(detection.readings) if not reading.usable] == [3]
    assert (detection.gaps, detection.flags) == ((3,), ("interference",))


def test_a_dwell_with_the_pilot_off_is_left_out():
    detection = hear(TONE, lambda n, k: (k != 5) * tone(n))
    assert (detection.gaps, detection.flags) == ((5,), ("pilot_missed",))


def test_a_tone_that_moves_away_is_no_packet_source():
    for moved, is_pilot in ((0, True), (3, False)):
        detection = hear(
            TONE, lambda n, k, m=moved: 3 * tone(n) if k < 7 else m * tone(n, -9e4 * k)
        )
        assert detection.proven == is_pilot


def test_the_clean_part_of_a_dwell_outlasts_a_burst_and_a_beat_is_not_cut():
    burst = 30 * noise(random, 2048) * (np.arange(2048) < 700)
    detection = detect([dwell_of((tone(2048), 1), (burst, -2), samples=2048)], TONE)
    assert (detection.gaps, detection.readings[0].samples > 1200) == ((), True)
    for apart_hz in (1.5e3, 3e3, 6e3, 12e3):
        beat = dwell_of(
            (9 * tone(2048), 1), (9 * tone(2048, TONE_HZ + apart_hz), 1.2), samples=2048
        )
        assert [len(stack.segments) for stack in stacks_of([beat], 0)] == [1]


@pytest.mark.parametrize(
    ("other", "flags"),
    [
        (steady(0.3, TONE_HZ + 50e3), ("interference",)),
        (steady(0.3, -700e3), ()),
        (steady(3, -700e3), ("interference",)),
        (lambda n, k: (k == 2) * 3 * tone(n, -700e3), ("interference",)),
        (steady(0.3, 6e3), ()),
    ],
    ids=["weak, in the band", "weak, outside", "loud, outside", "passing", "carrier leak"],
)
def test_what_is_reported_as_interference(other, flags):
    assert hear(TONE, steady(3), other).flags == flags


def test_a_loud_pilots_own_modulation_is_not_interference():
    detection = hear(TONE, lambda n, _: 5 * tone(n) + 5 * narrow_noise(n, 1e6))
    assert (detection.proven, detection.flags) == (True, ())


def test_harmonics_of_a_clipped_pilot_are_not_interference():
    assert hear(TONE, steady(30), steady(3, 250e3), flags=("clipped",)).flags == ()


def test_a_lock_that_moves_or_lies_on_an_interferer_is_flagged():
    for lock in (Lock(Tone(TONE_HZ + 50e3, 1e-5)), Lock(None, (Tone(TONE_HZ, 1e-7),))):
        assert hear(TONE, steady(3), lock=lock).flags == ("interference",)


def test_a_likelier_tone_in_few_dwells_has_the_others_taken_again():
    detection = hear(TONE, steady(3, TONE_HZ + 60e3), lambda n, k: (k < 4) * 3 * tone(n))
    assert detection.gaps == tuple(range(4, 12))


def test_the_order_of_the_candidates():
    near, far, on_dc = Tone(60e3, 1), Tone(140e3, 1), Tone(4e3, 1)
    tones = [on_dc, far, near]
    assert candidates(tones, 20e3, Lock(), 2e3) == [near, far, on_dc]
    assert candidates(tones, 20e3, Lock(far), 2e3) == [far, near, on_dc]
    assert candidates([far, near], 20e3, Lock(near), 2e3) == [near]
    assert candidates([far, near], 20e3, Lock(None, (Tone(60e3, 0.5),)), 2e3) == [far]
    assert candidates([far, near], 20e3, Lock(None, (Tone(60e3, 0.01),)), 2e3) == [near, far]


def test_a_loud_codes_tails_do_not_drown_another():
    def delayed(root, level):
        chip = np.arange(139)
        ramp = np.exp(-2j * np.pi * np.fft.fftfreq(139) * (random.integers(139) + 0.5))
        period = np.fft.ifft(
            np.fft.fft(np.exp(-1j * np.pi * root * chip * (chip + 1) / 139)) * ramp
        )
        return level * np.resize(period, 600)

    dwells = [dwell_of((delayed(25, 1), 1), (delayed(60, 10), -2), number=n) for n in range(12)]
    detection = detect(dwells, CODE, Pilot(kind="zadoff_chu", root=60))
    assert (detection.proven, detection.flags) == (True, ())
    assert np.mean([r.noise for r in detection.readings]) < 4e-6


def test_another_codes_comb_is_not_fitted_tooth_by_tooth():
    (stack,) = stacks_of([dwell_of((10 * code(4096, 26), 1), samples=4096)], 0)
    assert LineFit(stack, [CODE], RATE_HZ).counts.tolist() == [0]


def test_on_one_receiver_a_line_that_was_not_joined_is_no_candidate():
    joined = {"joined_cycles": ((TONE_HZ + 30e3) / RATE_HZ,)}
    for level, flags in ((0.3, ()), (3, ("interference",))):
        detection = hear(TONE, steady(30, TONE_HZ + 30e3), steady(level), **joined)
        assert detection.lock.pilot.offset_hz == pytest.approx(TONE_HZ + 30e3, abs=50)
        assert (detection.flags, detection.rivals, len(detection.interferers)) == (
            flags,
            (),
            len(flags),
        )


def test_a_carrier_under_two_cells_away_is_told_apart_by_its_signature():
    detection = hear(TONE, steady(3), steady(10, TONE_HZ + 6.5e3), count=40)
    assert detection.lock.pilot.offset_hz == pytest.approx(
        TONE_HZ, abs=200
    )  # a twentieth of a cell
    assert [t.offset_hz for t in detection.interferers] == pytest.approx([TONE_HZ + 6.5e3], abs=200)
    assert phase_errors_in_sigmas(detection).std() == pytest.approx(1, abs=0.35)
    detection = hear(TONE, steady(10), steady(3, TONE_HZ + 6.5e3), count=40)
    assert np.mean([r.noise for r in detection.readings]) == pytest.approx(1e-6, rel=0.3)
    for stack in stacks_of(
        [dwell_of((100 * tone(600), 1), (90 * tone(600, TONE_HZ + 5.5e3), 2))], 0
    ):
        assert np.sort(LineFit(stack).cycles[0]) * RATE_HZ - TONE_HZ == pytest.approx(
            [0, 5.5e3], abs=200
        )


def test_short_dwells_neither_set_the_frequency_nor_count_as_missed():
    # A short dwell finds the tone within its own wide cell, and here at a higher level.
    short = [dwell_of((3 * tone(64, TONE_HZ + 12e3), 1), samples=64, number=20)]
    faint = [dwell_of((0.3 * tone(16), 1), samples=16, number=30 + n) for n in range(12)]
    long = [dwell_of((tone(600), 1), number=n) for n in range(6)]
    detection = detect(short + long, TONE)
    assert (detection.flags, detection.gaps) == ((), ())
    weak = [dwell_of((0.3 * tone(600), 1), number=n) for n in range(6)]
    assert detect(4 * faint + weak, TONE).gaps == ()
    assert all(reading.usable for reading in detect(4 * faint + weak, TONE).readings)


def test_a_noisy_dwell_is_worth_taking_again_even_where_the_pilot_shows():
    detection = hear(TONE, steady(3), lambda n, k: (k == 4) * 5 * noise(random, n))
    assert (detection.gaps, detection.readings[4].usable) == ((4,), True)


def test_other_lines_from_the_pilots_direction_neither_replace_it_nor_raise_a_flag():
    for other in (lambda n, k: (k == 2) * 9 * tone(n, TONE_HZ + 50e3), steady(9, -700e3)):
        detection = hear(TONE, lambda n, k, other=other: 3 * tone(n) + other(n, k))
        assert detection.lock.pilot.offset_hz == pytest.approx(TONE_HZ, abs=50)
    assert detection.flags == ()
