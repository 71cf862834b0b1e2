"""Sources as they are built, on two receivers and on one."""

import json
import sys
from itertools import islice
from pathlib import Path

import numpy as np
import pytest

import hil
from drivers.mock.settings import InterfererSettings
from drivers.pilot.lines import LineFit
from tests.support import directions, run_process, saved, trials, write_rig

TONE_HZ = 156_250
BOTH = pytest.mark.parametrize("layout", ["reference", "single"])
FLAWS = {
    "phase noise": {"phase_noise_dbc_hz": -80, "crystal_ppm": 12},
    "hum": {"hum_dbc": -26, "crystal_ppm": 1.3},
    "spurs": {"spur_dbc": -40, "crystal_ppm": 12},
    "strong spurs": {"spur_dbc": -22, "spur_hz": 40e3, "crystal_ppm": -20},
    "all": {
        "phase_noise_dbc_hz": -80,
        "hum_dbc": -35,
        "spur_dbc": -45,
        "drift_hz_s": 200,
        "crystal_ppm": 45,
    },
}


def bench(folder, layout, **mock):
    return write_rig(folder, (2, 4), layout, mock={"snr_db": 30, **mock})


def carrier(offset_hz, level_db=0, **keys):
    return InterfererSettings(kind="carrier", offset_hz=offset_hz, level_db=level_db, **keys)


@BOTH
@pytest.mark.parametrize("flaw", FLAWS)
def test_doctor_calibration_and_bearings(tmp_path, layout, flaw):
    rig = bench(tmp_path, layout, oscillator=FLAWS[flaw], random_phases=True)
    pilot = next(check for check in hil.diagnose(rig) if check.name == "pilot")
    assert (pilot.status, pilot.facts["strangers"]) == ("ok", [])
    assert pilot.facts["snr_db"] == pytest.approx(30, abs=2.5)
    true_hz = TONE_HZ + 1700 + 2400 * FLAWS[flaw]["crystal_ppm"]
    assert pilot.facts["offset_hz"] == pytest.approx(true_hz, abs=200)
    with hil.Testbed(rig) as testbed:
        table = hil.calibrate(rig, [hil.take_look(testbed, testbed.scene.source)])
    gains = table.points[0].gains
    ratios = np.array([own.gain / testbed.scene.path_gain(p, 2.4e9) for p, own in gains.items()])
    assert np.degrees(np.abs(np.angle(ratios / ratios.mean()))).max() < 3
    for found in trials(rig.with_calibration(table), directions(5, 40)):
        assert (found.error_deg < 2.5, found.bearing.flags) == (True, ())


def test_one_receivers_radius_counts_the_phase_noise(tmp_path):
    rig = bench(tmp_path, "single", oscillator=FLAWS["phase noise"])
    shares = np.array([f.error_deg / f.bearing.radius95_deg for f in trials(rig, directions(30))])
    assert (shares < 1).sum() >= 27
    assert np.median(shares) > 0.15


def test_the_mocks_side_bands_are_as_stated(tmp_path):
    flaws = {"spur_dbc": -30, "spur_hz": 20e3, "phase_noise_dbc_hz": -80, "crystal_ppm": 10}
    rig = write_rig(tmp_path, (2, 2), "direct", mock={"snr_db": 60, "oscillator": flaws})
    with hil.Testbed(rig) as testbed:
        rows = [testbed.connection.front_end.radio.capture(25_000)[0] for _ in range(40)]
    power = np.mean(np.abs(np.fft.fft(np.hanning(25_000) * np.array(rows))) ** 2, axis=0)
    peak = int(power.argmax())  # in steps of 100 Hz
    assert peak == pytest.approx((TONE_HZ + 1700 + 24_000) / 100, abs=1)
    whole = power[peak - 3 : peak + 4].sum()
    assert 10 * np.log10(power[peak + 197 : peak + 204].sum() / whole) == pytest.approx(
        -30, abs=0.5
    )
    skirt = power[peak + 18 : peak + 23].mean() / 100 / whole  # per hertz, at 2 kHz
    assert 10 * np.log10(skirt) == pytest.approx(-86, abs=1)


def test_an_open_port_leaks_by_its_isolation(tmp_path):
    scene = hil.Testbed(
        bench(tmp_path, "single", isolation_db=40, leakage_db=-200, snr_db=80)
    ).scene
    state = hil.RadioState(2.4e9, 2.5e6)
    closed, opened = (scene.sample([(0, own)], 4096, state, 16).std() for own in ([101], []))
    assert 0.003 < opened / closed < 0.08  # eight leaks of 0.01, at any phases


@pytest.mark.parametrize(
    "envelope",
    [
        lambda t: np.exp(3j * np.sin(2 * np.pi * 1e3 * t)),
        lambda t: np.exp(7j * np.sin(2 * np.pi * 88 * t)),
        lambda t: 1 + 0.4 * np.sin(2 * np.pi * 700 * t),
    ],
    ids=["voice", "squelch tone", "AM"],
)
def test_modulation_on_one_receiver_is_named_and_the_band_is_drawn(tmp_path, monkeypatch, envelope):
    def modulated(settings, count, rate_hz, time_s, random):
        return envelope(np.arange(count) / rate_hz + random.random())

    monkeypatch.setattr("drivers.mock.scene.envelope", modulated)
    rig = bench(tmp_path, "single")
    with hil.Testbed(rig) as testbed, pytest.raises(hil.NoSignalError, match="is modulated"):
        testbed.acquire()
    *_, pilot = hil.diagnose(rig)
    assert (pilot.name, pilot.status, "is modulated" in pilot.detail) == ("pilot", "failed", True)
    band = pilot.facts["spectrum"]
    assert band["offset_hz"][np.argmax(band["level_dbfs"])] == pytest.approx(TONE_HZ, abs=20e3)


@BOTH
def test_many_carriers_do_not_hide_the_pilot(tmp_path, layout):
    others = [
        carrier(hz, 3, azimuth_deg=29.0 * n)
        for n, hz in enumerate([*np.linspace(-1.2e6, -2e5, 7), *np.linspace(4.5e5, 1.2e6, 5)])
    ]
    rig = bench(tmp_path, layout, interferers=others, level_dbfs=-40, snr_db=15)
    for found in trials(rig, directions(3, 40)):
        assert (found.error_deg < 1, found.bearing.flags) == (True, ("interference",))


@BOTH
def test_a_locked_pilot_is_kept_and_the_newcomer_is_its_rival(tmp_path, layout):
    with hil.Testbed(bench(tmp_path, layout, carrier_offset_hz=70e3)) as testbed:
        testbed.acquire()
        testbed.scene.interferers.append(carrier(TONE_HZ))
        found = testbed.acquire()
        again = hil.replay(testbed.rig, testbed.record(found, "out"))
    for own in (found, again):
        assert (own.error_deg < 1, own.bearing.flags) == (True, ("interference",))
        assert [r.separation_deg(hil.Direction(250, 35)) < 1 for r in own.bearing.rivals] == [True]


def two_users(folder, **mock):
    pilots = [{"name": n, "kind": "tone", "offset_hz": hz} for n, hz in (("a", 15e4), ("b", 5e5))]
    return write_rig(folder, (5, 5), pilot=None, pilots=pilots, mock=mock)


def test_every_users_lock_and_direction_are_recorded(tmp_path):
    rig = two_users(tmp_path, carrier_offset_hz=30e3)
    with hil.Testbed(rig) as testbed:
        testbed.acquire()
        testbed.scene.interferers += [carrier(5e5, -3), carrier(15e4, -3, azimuth_deg=100)]
        live = testbed.acquire()
        recording = testbed.record(live, "out")
    again = hil.replay(rig, recording)
    for name, own in live.users.items():
        assert own.error_deg < 1
        assert (again.users[name].bearing, again.users[name].source) == (own.bearing, own.source)
    # As version 1.1.0 wrote it, with the first pilot's lock alone.
    content = json.loads(recording.read_text())
    first = content["global"].pop("hil:locks")[0]
    content["global"]["hil:heard_before"] = {"pilot": first["pilot"], "strangers": []}
    recording.write_text(json.dumps(content))
    assert hil.replay(rig, recording).bearing == live.bearing


def test_each_dwell_is_reduced_once_however_many_users(tmp_path, monkeypatch):
    reduced, fit = [], LineFit.__init__
    monkeypatch.setattr(
        LineFit,
        "__init__",
        lambda self, stack, *rest: reduced.extend(stack.segments) or fit(self, stack, *rest),
    )
    with hil.Testbed(two_users(tmp_path)) as testbed:
        dwells = testbed.acquire().dwells
    assert sorted(segment.dwell for segment in reduced) == list(range(len(dwells)))


def test_two_codes_are_not_each_others_interferers(tmp_path):
    pilots = [{"name": str(root), "kind": "zadoff_chu", "root": root} for root in (25, 34)]
    rig = write_rig(tmp_path, (3, 3), pilot=None, pilots=pilots)
    with hil.Testbed(rig) as testbed:
        assert [own.bearing.flags for own in testbed.scan().users.values()] == [(), ()]
    pilot = next(check for check in hil.diagnose(rig) if check.name == "pilot")
    assert (pilot.status, pilot.facts["snr_db"]) == ("ok", pytest.approx(10, abs=1))


def test_a_crystals_error_is_followed_from_hop_to_hop(tmp_path):
    hops = {"span_hz": 160e6, "count": 3}
    rig = bench(tmp_path, "reference", oscillator={"crystal_ppm": 55})
    (found,) = trials(rig.with_settings(acquisition={"hops": hops}), directions(1))
    assert (found.error_deg < 1, found.bearing.flags, found.repeats) == (True, (), 0)


@BOTH
@pytest.mark.parametrize("fault", [hil.NoSignalError, KeyboardInterrupt])
def test_the_transmitter_is_keyed_on_again_whatever_happens(tmp_path, layout, fault):
    with hil.Testbed(
        bench(tmp_path, layout).with_settings(transmitter={"gain_db": -20})
    ) as testbed:
        radio, scene = testbed.connection.front_end.radio, testbed.scene
        capture = radio.capture

        def failing(samples):
            if not scene.keyed:
                raise fault
            return capture(samples)

        radio.capture = failing
        with pytest.raises(fault):
            testbed.acquire()
        assert (scene.keyed, testbed.connection.identity.locks) == (True, ())


def test_one_receiver_keys_its_transmitter_beside_bluetooth(tmp_path):
    other = {"kind": "bluetooth", "level_db": 0}
    rig = bench(tmp_path, "single", interferers=[other], snr_db=10)
    found = trials(rig.with_settings(transmitter={"gain_db": -20}), directions(6, 40))
    assert max(one.error_deg for one in found) < 3


def test_a_fault_in_a_tracks_first_acquisition_leaves_nothing_behind(rig):
    with hil.Testbed(rig) as testbed:
        testbed.prepare()
        radio, faults = testbed.connection.front_end.radio, [hil.HardwareError("changed")]
        state = radio.state

        def once_faulty():
            if faults:
                raise faults.pop()
            return state()

        radio.state = once_faulty
        (fix,) = islice(testbed.track(), 1)
    assert (fix.state, fix.acquisition.reconnects) == ("acquired", 1)
    assert fix.acquisition.preliminary is not None


def test_other_hops_on_an_open_testbed_are_as_if_opened_with_them(tmp_path):
    rigs = [
        bench(tmp_path, "reference", random_phases=True, delay_error_ns=5).with_settings(
            acquisition={"hops": count and {"span_hz": 30e6, "count": count}}
        )
        for count in (4, 2, 4, None)
    ]
    with hil.Testbed(rigs[0]) as testbed:
        table = hil.calibrate(rigs[0], [hil.take_look(testbed, testbed.scene.source)])
    with hil.Testbed(rigs[1].with_calibration(table)) as testbed:
        for rig in rigs[1:]:
            testbed.use(rig.settings.acquisition)
            found = testbed.acquire()
            assert (found.error_deg < 0.2, found.bearing.radius95_deg < 0.2) == (True, True)
            assert found.carriers_hz == pytest.approx(rig.carriers_hz)


def test_the_library_leaves_the_process_as_it_found_it(tmp_path, libiio):
    rig = saved(write_rig(tmp_path, (3, 3), driver="pluto", transmitter={"gain_db": -20}))
    Path("c.yaml").write_text(f"rig: {rig.path}\nbackend: mock\nsweep: {{source: [[70, 40]]}}\n")
    script = f"""
import json, os, signal, numpy, scipy.linalg, threadpoolctl
def state():
    threads = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
    handlers = [signal.getsignal(number) for number in signal.valid_signals()]
    return str([threads, dict(os.environ), handlers])
before = state()
import hil
with hil.Emulator(hil.load_rig({str(rig.path)!r})) as emulator:
    with hil.Testbed(emulator.rig) as testbed:
        testbed.acquire()
    list(hil.diagnose(emulator.rig))
hil.run_campaign("c.yaml")
print(json.dumps([before, state()]))
"""
    ((before, after),) = run_process(sys.executable, "-c", script).results
    assert after == before
