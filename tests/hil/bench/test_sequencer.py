"""A switch that steps inside one buffer, on two receivers and on one."""

import json
from pathlib import Path

import numpy as np
import pytest

import hil
from drivers.capture.slots import SlotsInDoubtError, buffer_samples, find_slots, likely_tones
from drivers.emulators.faults import CAPTURE_FAULTS, SWITCH_FAULTS
from drivers.pilot.tones import Band
from hil.experiments.simulation import trial
from tests.hil.bench.test_faults import assert_recovers
from tests.support import (
    arriving,
    directions,
    noise,
    rms,
    rmse_deg,
    saved,
    shared,
    trials,
    write_rig,
    write_sigmf,
)

BOTH = pytest.mark.parametrize("layout", ["reference", "single"])
BAND = Band(0.0, 0.12, 0.0625)


def sequenced(folder, layout, size=(7, 7), **sections):
    return write_rig(folder, size, layout, dialect="sequencer", **sections)


def stepping(random, receivers, clock, played):
    """Six states at 6 dB or more, 500 samples a slot, and which state each sample belongs to."""
    count = buffer_samples(6, 500)
    places = np.arange(count) / (500 * clock) + random.uniform(0, len(played))
    states = np.array(played)[places.astype(int) % len(played)]
    tone = 2 * np.exp(2j * np.pi * (0.07 * np.arange(count) + random.random()))
    switched = tone * (1 + 0.3 * states) * np.exp(2j * np.pi * random.random(6))[states]
    rows = np.array([tone, switched][-receivers:]) + noise(random, receivers, count)
    return rows.astype(np.complex64), states


def slots_in(rows):
    tone = None if len(rows) > 1 else likely_tones(rows[:, :7000].reshape(-1, 500), BAND)[0]
    try:
        return find_slots(rows, 6, 500, 10, tone)
    except SlotsInDoubtError:
        return None


@pytest.mark.parametrize("clock", [0.995, 1, 1.005])
@pytest.mark.parametrize("receivers", [1, 2])
def test_each_slot_holds_the_state_that_it_is_given(receivers, clock):
    random = np.random.default_rng(receivers)
    doubted = 0
    for _ in range(100):
        rows, states = stepping(random, receivers, clock, [3, 0, 1, 2, 3, 4, 5, 5, 4, 3, 2, 1, 0])
        if (slots := slots_in(rows)) is None:
            doubted += 1
            continue
        assert sorted(slot.row for slot in slots) == sorted([*range(6)] * 2)
        for first, samples, state in slots:
            assert samples > 350
            assert (
                states[first : first + samples] == state
            ).mean() > 0.99  # edges are found in noise
    assert doubted <= 3  # each costs another buffer


@pytest.mark.parametrize("receivers", [1, 2])
def test_another_cycle_than_the_one_sent_is_not_guessed_at(receivers):
    random = np.random.default_rng(0)
    for _ in range(25):
        rows, _ = stepping(random, receivers, 1, range(6))
        assert slots_in(rows) is None


@BOTH
@pytest.mark.parametrize("clock_percent", [-0.5, 0.5])
def test_it_is_near_its_bound_with_a_poor_clock(tmp_path, layout, clock_percent):
    mock = {"snr_db": 0, "clock_error_percent": clock_percent, "settle_ms": 0.003}
    found = trials(sequenced(tmp_path, layout, mock=mock), directions(40))
    assert max(one.error_deg for one in found) < 1
    assert 0.7 < rmse_deg(found) / rms(one.bearing.bound_deg for one in found) < 1.35


@BOTH
def test_near_boresight_where_all_states_look_alike_it_is_right_or_refuses(tmp_path, layout):
    testbed, errors_deg = hil.Testbed(sequenced(tmp_path, layout, mock={"snr_db": 0})), []
    for number, source in enumerate(directions(20, 2.0) + directions(10, 0.0)):
        try:
            errors_deg.append(trial(testbed, source, [number]).error_deg)
        except hil.NoSignalError:
            continue
    assert len(errors_deg) >= 26
    assert max(errors_deg) < 0.6


@BOTH
@pytest.mark.parametrize("offset_hz", [-400e3, 60e3])
def test_a_stronger_keyed_carrier_does_not_hide_the_slots(tmp_path, layout, offset_hz):
    carrier = {
        "kind": "carrier",
        "offset_hz": offset_hz,
        "level_db": 8,
        "duty": 0.5,
        "burst_ms": 0.5,
    }
    mock = {"snr_db": 10, "level_dbfs": -40, "interferers": [carrier]}
    found = trials(sequenced(tmp_path, layout, mock=mock), directions(12))
    assert max(one.error_deg for one in found) < 1


@BOTH
@pytest.mark.parametrize("mock", [{"clock_error_percent": 4}, {"source_on": False}])
def test_a_wild_clock_or_no_pilot_gives_no_bearing(tmp_path, cli, layout, mock):
    cli("run", sequenced(tmp_path, layout, mock=mock).path).failed(4)


@BOTH
def test_switches_with_an_off_state(tmp_path, libiio, layout):
    rig = sequenced(tmp_path, layout, (2, 3), driver="pluto")
    switches = {
        number: {"pins": [0, 1, 2, 3], "off_code": 8} for number in rig.settings.switch.pins
    }
    rig = rig.with_settings(switch={"sequencer": {"switches": switches}})
    with hil.Emulator(rig) as emulator, hil.Testbed(emulator.rig) as testbed:
        assert testbed.acquire().bearing.direction.separation_deg(emulator.scene.source) < 1


@pytest.mark.parametrize(
    ("board", "driver"),
    [("pluto", "pluto"), ("fmcomms4", "fmcomms4"), ("adrv9364-z7020", "ad9364")],
)
def test_a_first_day_on_a_stock_board_with_one_receiver(libiio, cli, board, driver):
    assert cli("init", "--radio", driver, "--layout", "single", "--size", "4").status == 0
    rig = hil.load_rig("rig.yaml")
    with hil.Emulator(rig, description=shared(f"iio/{board}.xml")) as emulator:
        emulator.write_rig("e.yaml")
        assert (ran := cli("doctor", "e.yaml")).status == 0, ran.out
        assert cli("calibrate", "e.yaml", "--source", "30,60").status == 0
        emulator.scene.source = source = hil.Direction(200, 35)
        (live,) = cli("run", "e.yaml", "--record", "kept", "--json").results
        tracked = cli("track", "e.yaml", "--count", "3", "--json").results
    (meta,) = Path("kept").glob("*.sigmf-meta")
    assert json.loads(meta.read_text())["global"]["hil:schedules"]
    (again,) = cli("estimate", "e.yaml", meta, "--json").results
    (replayed,) = cli("run", "e.yaml", "--replay", meta, "--json").results
    for result in (live, again, replayed, *tracked):
        assert (
            hil.Direction(result["azimuth_deg"], result["polar_deg"]).separation_deg(source) < 0.5
        )
        assert result["flags"] == []
    assert again["azimuth_deg"] == pytest.approx(live["azimuth_deg"], abs=0.01)


def test_one_receiver_on_a_stepped_switch_is_refused_with_the_remedy(tmp_path, cli):
    rig = sequenced(tmp_path, "single", (3, 3))
    text = rig.path.read_text().replace("driver: sequencer", "driver: scpi")
    rig.path.write_text(text)
    cli("run", rig.path).failed(2, "sequencer")


@BOTH
@pytest.mark.parametrize("fault", [*CAPTURE_FAULTS, *SWITCH_FAULTS, "switch_disobedient"])
def test_a_passing_fault_is_followed_by_a_new_acquisition(tmp_path, libiio, layout, fault):
    patience = {"radio": {"timeout_s": 0.4}, "switch": {"timeout_s": 0.3}}
    assert_recovers(sequenced(tmp_path, layout, (4, 4), driver="pluto", **patience), fault, 1)


@BOTH
@pytest.mark.parametrize("obeys", [True, False])
def test_no_stale_buffer_however_long_the_queue(tmp_path, libiio, layout, obeys):
    with hil.Emulator(sequenced(tmp_path, layout, driver="pluto")) as emulator:
        emulator.radio.buffer_count = 4
        if not obeys:
            emulator.radio.set_buffer_count = lambda device, count: None
        with hil.Testbed(emulator.rig) as testbed:
            for emulator.scene.source in directions(4):
                found = testbed.acquire().bearing
                assert found.direction.separation_deg(emulator.scene.source) < 0.5
                assert found.flags == ()


@pytest.mark.parametrize(
    ("dialect", "most"),
    [
        ("scpi", (22, 18, 1400)),
        ("dowkey", (22, 18, 1400)),
        ("jfw", (22, 18, 2100)),  # it answers in sentences
        ("numato", (22, 18, 1400)),
        ("sequencer", (14, 2, 100)),
    ],
)
def test_what_an_acquisition_costs_on_the_links(tmp_path, libiio, dialect, most):
    rig = write_rig(tmp_path, driver="pluto", dialect=dialect)
    with hil.Emulator(rig, paced=True) as emulator, hil.Testbed(emulator.rig) as testbed:
        radio, switch = emulator.radio_traffic, emulator.switch_ports[0].traffic
        testbed.acquire()
        radio.exchanges = switch.exchanges = switch.bytes = 0
        assert len(testbed.acquire().dwells) >= 16
        counts = np.array([radio.exchanges, switch.exchanges, switch.bytes])
    assert ((counts > 0) & (counts <= most)).all(), counts


def scheduled_file(rig, schedule):
    """Another recorder's one channel: a tone 20 kHz from where the rig expects it."""
    count = max(first + samples for first, samples, _ in schedule) + 50
    samples = 0.1 * noise(np.random.default_rng(0), count)
    tone = np.exp(2j * np.pi * 176_250 / 2.5e6 * np.arange(count))
    for first, length, element in schedule:
        wave = arriving(rig.grid.positions_m([tuple(element or (1, 1))]), 110, 40)[0]
        samples[first : first + length] += wave * tone[first : first + length]
    capture = {"core:sample_start": 0, "core:frequency": 2.4e9, "hil:schedule": 0}
    overall = {"core:sample_rate": 2.5e6, "hil:schedules": [schedule]}
    return write_sigmf("one", 0.1 * samples[None], captures=[capture], **overall)


def under_a_wideband_signal(folder, layout, level_db, **acquisition):
    """It is always on, so that on one receiver nothing sets it apart from noise."""
    other = {"kind": "bursts", "duty": 1, "level_db": level_db, "azimuth_deg": 75, "polar_deg": 56}
    mock = {"snr_db": 15, "level_dbfs": -40, "interferers": [other]}
    rig = sequenced(folder, layout, (2, 4), mock=mock, acquisition=acquisition)
    return trials(rig, directions(12, polar_deg=45))


def test_one_receiver_flags_noise_that_could_carry_a_bearing_past_the_tolerance(tmp_path):
    drowned = under_a_wideband_signal(tmp_path, "single", 10, tolerance_deg=3)
    assert all("low_snr" in own.bearing.flags for own in drowned)
    # The radius alone would have passed some whose errors reach half the tolerance.
    assert max(own.error_deg for own in drowned if own.bearing.radius95_deg < 3) > 1.5
    clear = under_a_wideband_signal(tmp_path, "single", 0, tolerance_deg=3)
    assert [own.bearing.flags for own in clear] == [()] * 12


def test_two_receivers_name_a_wideband_signal_as_interference(tmp_path):
    for own in under_a_wideband_signal(tmp_path, "reference", 3, tolerance_deg=0.1):
        assert {"interference", "low_snr"} & {*own.bearing.flags} == {"interference"}


def test_a_schedule_written_by_hand(tmp_path):
    rig = saved(sequenced(tmp_path, "single", (3, 3)))
    order = [None, *([x, y] for x in (-1, 0, 1) for y in (-1, 0, 1))]
    schedule = [[20 + 300 * n, 280, element] for n, element in enumerate(order + order[::-1])]
    found = hil.estimate_recording(rig, scheduled_file(rig, schedule)).bearing
    assert (found.azimuth_deg, found.polar_deg) == pytest.approx((110, 40), abs=0.2)
    schedule[3][1] = 400
    with pytest.raises(hil.InputError, match="overlaps another"):
        hil.estimate_recording(rig, scheduled_file(rig, schedule))


def test_real_samples_from_one_receiver():
    rig = hil.load_rig(shared("rigs/measured-raw.yaml"))
    files = sorted(shared("measured/raw").glob("*.sigmf-meta"))[::4]  # the benchmark takes all
    found = [hil.estimate_recording(rig, path) for path in files]
    assert len(found) == 10
    assert sum(one.error_deg < one.bearing.radius95_deg < 90 for one in found) >= 8
    assert np.median([one.error_deg for one in found]) < 20  # at random it would be 70°
    assert all(one.bearing.flags or one.error_deg < 5 for one in found)
