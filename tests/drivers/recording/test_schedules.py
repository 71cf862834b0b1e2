"""One switched channel, as other makers' arrays record it."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import yaml

import hil
from tests.support import arriving, directions, noise, write_sigmf

PITCH_M = 0.05


@dataclass
class Board:
    """Slots of `kept` samples start every `pitch`. A `lead` slot on another antenna is first."""

    side: int
    passes: int
    kept: int
    pitch: int
    lead: int = 0
    rate_hz: float = 1e6
    segments: int = 1

    @property
    def schedule(self):
        axis = range(-(self.side // 2), (self.side + 1) // 2)
        order = [[x, y] for y in axis for x in axis] * self.passes
        slots = [[self.lead + 1 + n * self.pitch, self.kept, own] for n, own in enumerate(order)]
        return [[0, self.lead, None]] * bool(self.lead) + slots

    def rig(self, search_hz=40e3):
        rig = {
            "array": {"size": [self.side] * 2, "spacing_mm": 1e3 * PITCH_M},
            "pilot": {"kind": "tone", "offset_hz": 250e3, "search_hz": search_hz},
            "calibration": "none",
        }
        Path("board.yaml").write_text(yaml.safe_dump(rig))
        return hil.load_rig("board.yaml")

    def record(self, source, tone_hz, snr_db=20, *, dc=0, sweep_hz_s=0, between=0, seed=0):
        """`between` is the level of whatever the receiver gives while the switch moves."""
        random, schedule = np.random.default_rng(seed), self.schedule
        count = schedule[-1][0] + self.pitch
        seconds, segments = np.arange(count) / self.rate_hz, []
        for _ in range(self.segments):
            turns = (tone_hz + sweep_hz_s * seconds / 2) * seconds + random.random()
            waves = between * noise(random, count)
            for first, samples, element in schedule:
                position_m = PITCH_M * np.array([element or [4, 1]])
                wave = arriving(position_m, source.azimuth_deg, source.polar_deg)
                waves[first : first + samples] = wave[0]
            hiss = 10 ** (-snr_db / 20) * noise(random, count)
            segments.append(waves * np.exp(2j * np.pi * turns) + hiss + dc)
        captures = [
            {"core:sample_start": n * count, "core:frequency": 2.4e9, "hil:schedule": 0}
            for n in range(self.segments)
        ]
        overall = {"core:sample_rate": self.rate_hz, "hil:schedules": [schedule]}
        return write_sigmf("board", 0.01 * np.hstack(segments)[None], captures=captures, **overall)


BOARDS = {
    "bluetooth 2 us": Board(4, 2, 1, 4, lead=8, segments=40),
    "bluetooth 1 us": Board(3, 8, 1, 2, lead=8, segments=40),
    "oversampled packets": Board(4, 2, 6, 16, lead=32, rate_hz=4e6, segments=10),
    "short slots": Board(4, 20, 6, 8, rate_hz=2e6, segments=2),
    "long slots": Board(3, 2, 200, 250),
    "one pass": Board(4, 1, 100, 120),
}
SOURCE = hil.Direction(231, 25)


def error_deg(rig, path, source=SOURCE):
    return hil.estimate_recording(rig, path).bearing.direction.separation_deg(source)


@pytest.mark.parametrize("board", BOARDS.values(), ids=BOARDS)
def test_the_bearing_is_right_wherever_the_tone_is_in_the_search(board):
    rig = board.rig()
    for source, tone_hz in zip(directions(3, 40), (222e3, 250e3, 281e3), strict=True):
        assert error_deg(rig, board.record(source, tone_hz), source) < 3


@pytest.mark.parametrize("dc", [0, 3j])
@pytest.mark.parametrize("tone_hz", [250e3, 265.625e3, 265.8e3, 234.3e3])
def test_a_tone_whose_revisits_alias_onto_dc_keeps_its_branch(tone_hz, dc):
    board = BOARDS["short slots"]  # revisits come at 15.625 kHz
    # Its phase steps cancel the tone's from slot to slot, so that much of it looks like DC.
    for source in (SOURCE, hil.Direction(180, 10), hil.Direction(0, 10)):
        assert error_deg(board.rig(), board.record(source, tone_hz, 25, dc=dc), source) < 0.2


def test_even_revisits_with_no_long_slot_are_refused_until_the_search_is_narrow():
    board = Board(4, 4, 1, 4, segments=20)
    path = board.record(SOURCE, 252e3)
    with pytest.raises(hil.NoSignalError, match=r"several frequencies.*pilot\.search_hz"):
        hil.estimate_recording(board.rig(), path)
    assert error_deg(board.rig(search_hz=6e3), path) < 1


@pytest.mark.parametrize(("tone_hz", "named"), [(-250e3, "-250 kHz"), (330e3, r"\+330 kHz")])
def test_a_tone_outside_the_search_is_named_and_not_taken_for_its_alias(tone_hz, named):
    board = BOARDS["bluetooth 2 us"]
    with pytest.raises(hil.NoSignalError, match=f"{named}, outside the search"):
        hil.estimate_recording(board.rig(), board.record(SOURCE, tone_hz))


@pytest.mark.parametrize("name", ["bluetooth 2 us", "short slots", "long slots"])
def test_noise_alone_gives_no_bearing(name):
    with pytest.raises(hil.NoSignalError):
        hil.estimate_recording(BOARDS[name].rig(), BOARDS[name].record(SOURCE, 250e3, -50))


@pytest.mark.parametrize("snr_db", [15, 45])
def test_without_revisits_the_error_bar_holds_the_error_in_the_frequency(snr_db):
    board, shares = BOARDS["one pass"], []
    rig = board.rig()
    for seed, source in enumerate(directions(20, 30)):
        found = hil.estimate_recording(rig, board.record(source, 255e3, snr_db, seed=seed)).bearing
        shares.append(found.direction.separation_deg(source) / found.radius95_deg)
    assert np.count_nonzero(np.array(shares) < 1) >= 17
    assert np.median(shares) > 0.15  # nor is it needlessly wide


@pytest.mark.parametrize("name", ["bluetooth 2 us", "long slots"])
def test_samples_in_no_slot_are_never_read(name):
    board = BOARDS[name]
    clean, dirty = (
        hil.estimate_recording(board.rig(), board.record(SOURCE, 260e3, between=level)).bearing
        for level in (0, 30)
    )
    assert dirty == clean


def test_a_long_segment_is_followed_while_its_tone_drifts():
    board = Board(3, 200, 40, 50)  # 90 ms, in which the phase leaves a straight line by 4 turns
    assert error_deg(board.rig(), board.record(SOURCE, 250e3, sweep_hz_s=4e3)) < 0.3


def test_a_refused_recording_does_not_cost_the_others_their_bearings(cli):
    board = BOARDS["long slots"]
    for name, snr_db in (("a", -50), ("b", 20)):
        board.record(SOURCE, 250e3, snr_db).rename(f"{name}.sigmf-meta")
        Path("board.sigmf-data").rename(f"{name}.sigmf-data")
    ran = cli("estimate", board.rig().path, "a.sigmf-meta", "b.sigmf-meta", "--json")
    assert ran.status == 4
    assert "error: a.sigmf-meta" in ran.err
    assert json.loads(ran.out)["azimuth_deg"] == pytest.approx(SOURCE.azimuth_deg, abs=1)


def test_one_sample_of_each_antenna_is_refused_with_the_cause():
    board = Board(4, 1, 1, 4, segments=20)
    with pytest.raises(hil.InputError, match="one sample of each antenna"):
        hil.estimate_recording(board.rig(), board.record(SOURCE, 250e3))


def ring_file(random, *, late=0, lost=0, walk_rad=0.0, tone_hz=103e3):
    """Five antennas in turn, 800 samples each at 2 MS/s, with a source at azimuth 100°."""
    count, angles = 40_000, 2 * np.pi * np.arange(5) / 5
    wave = arriving(0.04 * np.c_[np.cos(angles), np.sin(angles)], 100, 50)
    times = np.arange(count) + lost * (np.arange(count) >= 9000)
    phases = 2 * np.pi * tone_hz / 2e6 * times + random.normal(0, walk_rad, count).cumsum()
    samples = wave[(times - late) // 800 % 5] * np.exp(1j * phases) + 0.05 * noise(random, count)
    schedule = [[800 * n + 10, 780, [n % 5]] for n in range(count // 800)]
    captures = [{"core:sample_start": 0, "core:frequency": 2.4e9, "hil:schedule": 0}]
    overall = {"core:sample_rate": 2e6, "hil:schedules": [schedule]}
    Path("ring.yaml").write_text(
        "array: {circle: {count: 5, radius_mm: 40}}\ncalibration: none\n"
        "pilot: {kind: tone, offset_hz: 100 kHz}\n"
    )
    path = write_sigmf("ring", 0.1 * samples[None], captures=captures, **overall)
    return hil.estimate_recording(hil.load_rig("ring.yaml"), path).bearing


@pytest.mark.parametrize("seed", range(4))
def test_a_round_robin_with_phase_noise_off_nominal(seed):
    found = ring_file(np.random.default_rng(seed), walk_rad=4.4e-4, tone_hz=112e3)
    assert (found.error_deg(hil.Direction(100, 50)) < found.radius95_deg < 2, found.flags) == (
        True,
        (),
    )


@pytest.mark.parametrize("late", [-120, 40, 100, 250])
def test_edges_inside_the_slots_are_cut_out_and_flagged(late):
    found = ring_file(np.random.default_rng(0), late=late)
    assert found.error_deg(hil.Direction(100, 50)) < 0.3
    assert "schedule_misfit" in found.flags


@pytest.mark.parametrize("lost", [800, 1700, 65_536])
def test_lost_samples_are_flagged(lost):
    assert ring_file(np.random.default_rng(0), lost=lost).flags


@pytest.mark.parametrize(("stated_hz", "tone_hz"), [(500e3, 478e3), (500e3, 521e3), (499e3, 510e3)])
def test_a_tone_at_half_the_sample_rate(stated_hz, tone_hz):
    board = BOARDS["bluetooth 2 us"]
    rig = board.rig().with_settings(pilot={"offset_hz": stated_hz})
    found = hil.estimate_recording(rig, board.record(SOURCE, tone_hz)).bearing
    assert (found.error_deg(SOURCE) < 1, found.flags) == (True, ())


@pytest.mark.parametrize("tone_hz", [231e3, 243e3, 262e3, 270e3])  # at 277.8 there is no sign
def test_slots_half_as_long_as_stated_are_flagged(tone_hz):
    true, stated = Board(3, 4, 1, 2, lead=8, segments=20), Board(3, 4, 1, 4, lead=8, segments=20)
    taken = np.fromfile(true.record(SOURCE, tone_hz).with_suffix(".sigmf-data"), np.complex64)
    path = stated.record(SOURCE, tone_hz)
    told = np.fromfile(path.with_suffix(".sigmf-data"), np.complex64).reshape(20, -1)
    for (first, count, _), (start, *_) in zip(stated.schedule, true.schedule, strict=True):
        told[:, first : first + count] = taken.reshape(20, -1)[:, start : start + count]
    told.tofile(path.with_suffix(".sigmf-data"))
    assert "schedule_misfit" in hil.estimate_recording(stated.rig(), path).bearing.flags
