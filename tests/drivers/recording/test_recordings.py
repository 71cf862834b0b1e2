import json
import os
import subprocess
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
import sigmf
from hypothesis import given, settings
from hypothesis import strategies as st

import hil
from drivers.dwell import DwellPlan
from drivers.recording.reader import read_recording
from drivers.recording.replay import ReplayFrontEnd
from drivers.recording.writer import spatial_bearing
from hil.bench.estimators import estimator_of
from tests.support import HIL, SEEDED, arriving, noise, saved, wait_until, write_rig, write_sigmf


def record(cli, rig, *more):
    return cli("run", rig.path, "--json", "--record", "out", *more).results


@pytest.mark.parametrize("layout", ["reference", "banks", "matrix", "direct"])
def test_a_recording_validates_and_replays_to_the_same_bearing(tmp_path, cli, layout):
    rig = write_rig(
        tmp_path,
        (5, 5),
        layout,
        mock={"snr_db": -3},
        acquisition={"preliminary": {"adaptive": True}},
    )
    live = record(cli, rig, "--count", 2)
    files = sorted(Path("out").glob("*.sigmf-meta"))
    assert [one["recording"] for one in live] == list(map(str, files))
    sigmf.fromfile(files[0]).validate()
    for command in (["run", rig.path, "--replay"], ["estimate", rig.path]):
        for then, now in zip(live, cli(*command, *files, "--json").results, strict=True):
            for key in ("azimuth_deg", "polar_deg", "sigma_deg", "bound_deg"):
                assert now[key] == pytest.approx(then[key], abs=1e-9)
            assert (now["main"], now["preliminary"], now["flags"]) == (
                then["main"],
                then["preliminary"],
                then["flags"],
            )


def test_what_a_recording_holds(rig):
    with hil.Testbed(rig) as testbed:
        found = testbed.acquire()
        handle = sigmf.fromfile(testbed.record(found, "out"))
    overall, captures = handle.get_global_info(), handle.get_captures()
    assert np.array_equal(
        handle.read_samples().T, np.hstack([dwell.samples for dwell in found.dwells])
    )
    assert [capture["hil:stage"] for capture in captures] == ["preliminary"] * 4 + ["main"] * 12
    assert (overall["hil:version"], overall["hil:calibration"]) == (hil.__version__, "none")
    assert overall["hil:result"]["azimuth_deg"] == found.bearing.azimuth_deg
    assert overall["hil:radio"]["gains_db"] == [30, 30]
    Path("wiring.csv").write_text(overall["hil:wiring"])
    Path("again.yaml").write_text(json.dumps(overall["hil:rig"]))
    again = hil.load_rig("again.yaml")
    assert (again.settings, again.wiring) == (rig.settings, rig.wiring)
    # Someone who knows only the spatial extension can predict the phases in the file.
    for capture, dwell in zip(captures, found.dwells, strict=True):
        azimuth, elevation = np.radians(
            [capture["spatial:emitter_bearing"][k] for k in ("azimuth", "elevation")]
        )
        towards = [
            np.cos(elevation) * np.cos(azimuth),
            -np.cos(elevation) * np.sin(azimuth),
            np.sin(elevation),
        ]
        points = np.array([entry["point"] for entry in capture["spatial:element_geometry"]])
        lead = (
            2 * np.pi * capture["core:frequency"] / 299_792_458 * (points[1] - points[0]) @ towards
        )
        assert abs(np.angle(np.vdot(*dwell.samples) * np.exp(-1j * lead))) < 0.1
        assert capture["core:datetime"].endswith("Z")


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [((0, 0), (0, 0)), ((0, 30), (330, 0)), ((180, 30), (30, 0)), ((90, 20), (0, 20))],
)
def test_spatial_bearings_by_hand(ours, theirs):
    found = spatial_bearing(hil.Direction(*ours))
    assert ((found["azimuth"] + 1e-6) % 360, found["elevation"]) == pytest.approx(theirs, abs=1e-5)


def test_replay_uses_the_recorded_calibration_until_another_is_chosen(tmp_path, cli):
    rig = write_rig(tmp_path, (5, 5), mock={"phase_error_deg": 6})
    cli("calibrate", rig.path, "--source", "100,20", "-o", "cal.json")
    (live,) = record(cli, rig, "--calibration", "cal.json")
    (bare,) = record(cli, rig)
    Path("cal.json").rename("moved.json")

    def replayed(rig, recording, *more):
        return cli("run", rig.path, "--json", "--replay", recording["recording"], *more).results[0]

    assert replayed(rig, live)["azimuth_deg"] == pytest.approx(live["azimuth_deg"], abs=1e-9)
    assert replayed(rig, live, "--calibration", "none")["misfit_deg"] > 3
    assert replayed(rig, live, "--method", "music")["estimator"] == "music"
    edited = saved(rig.with_settings(calibration=str(Path("moved.json").resolve())))
    assert replayed(edited, bare)["misfit_deg"] < 1 < bare["misfit_deg"]
    assert (
        "geometry_differs"
        in replayed(saved(rig.with_settings(array={"spacing_mm": 60})), bare)["flags"]
    )


@pytest.mark.parametrize("layout", ["reference", "banks", "matrix", "direct"])
def test_any_selection_can_be_replayed_from_a_full_scan(tmp_path, cli, layout):
    rig = write_rig(tmp_path, (5, 5), layout)
    (scan,) = record(cli, rig, "--full-scan")
    assert len(scan["main"]["elements"]) == 25
    for main in (
        {"count": 3},
        {"count": 9, "method": "expected"},
        {"count": 6, "dwell_lengths": "weighted"},
    ):
        found = hil.replay(rig.with_settings(acquisition={"main": main}), scan["recording"])
        assert (found.error_deg < 0.7, found.bearing.flags) == (True, ())
        assert len(found.main_elements) == main["count"] or layout in ("banks", "matrix")


@pytest.fixture
def cabled(tmp_path):
    return write_rig(
        tmp_path,
        (3, 2),
        "direct",
        pilot={"kind": "unknown"},
        acquisition={"preliminary": {"samples": 64}, "main": {"samples": 192}},
    )


def samples_for(rig, samples=256):
    random = np.random.default_rng(0)
    elements = [path.element for path in sorted(rig.wiring.paths, key=lambda path: path.receiver)]
    wave = arriving(rig.grid.positions_m(elements), 215, 40)
    return 300 * (np.outer(wave, noise(random, samples)) + 0.1 * noise(random, len(wave), samples))


def test_replay_hands_over_only_what_is_asked_from_the_next_unread_samples(cabled):
    samples = samples_for(cabled).round()
    front_end = ReplayFrontEnd(read_recording(write_sigmf("a", samples), cabled.wiring))
    paths = sorted(cabled.wiring.paths, key=lambda path: path.receiver)
    (first,) = front_end.capture([DwellPlan((paths[0], paths[4]), 100)], "preliminary")
    (second,) = front_end.capture([DwellPlan(tuple(paths[1:4]), 100)], "main")
    (rest,) = front_end.capture([DwellPlan(tuple(paths[1:4]), 100)], "main")
    assert np.array_equal(first.samples, samples[[0, 4], :100])
    assert np.array_equal(second.samples, samples[1:4, 100:200])
    assert (second.flags, rest.flags, rest.samples.shape) == ((), ("short_recording",), (3, 56))
    with pytest.raises(hil.InputError, match="100 samples, and 0 are left"):
        front_end.capture([DwellPlan(tuple(paths), 100)], "main")


@pytest.mark.parametrize("packaging", ["meta", "data", "sigmf", "sigmf.gz", "sigmf.zip"])
@pytest.mark.parametrize("datatype", ["cf32_le", "cf32_be", "ci16_le", "ci16_be", "cf64_le"])
def test_other_tools_recordings_are_read_through_the_wiring(cabled, datatype, packaging):
    path = write_sigmf("a", samples_for(cabled), datatype, [{"core:sample_start": 0}])
    if packaging == "data":
        path = Path("a.sigmf-data")
    elif packaging != "meta":
        path, zipped = Path(f"a.{packaging}"), packaging.endswith("zip")
        with (
            zipfile.ZipFile(path, "w")
            if zipped
            else tarfile.open(path, "w:gz" if "gz" in packaging else "w") as archive
        ):
            for name in ("a.sigmf-meta", "a.sigmf-data"):
                (archive.write if zipped else archive.add)(name, f"a/{name}")
                Path(name).unlink()
    for found in (hil.estimate_recording(cabled, path), hil.replay(cabled, path)):
        assert found.bearing.direction.separation_deg(hil.Direction(215, 40)) < 0.5
        assert found.bearing.flags == ()


def test_twelve_bit_clipping_in_another_tools_file_is_flagged(cabled):
    loud = samples_for(cabled) * 8
    loud = np.clip(loud.real, -2048, 2047) + 1j * np.clip(loud.imag, -2048, 2047)
    assert (
        "clipped" in hil.estimate_recording(cabled, write_sigmf("a", loud, "ci16_le")).bearing.flags
    )


def test_bad_recordings_name_the_file_and_the_cause(cabled, rig, cli):
    good = samples_for(cabled)
    holed = good.copy()
    holed[2, 17] = np.nan
    elements = [list(path.element) for path in cabled.wiring.paths]

    def segment(start=0, **keys):
        return {"core:sample_start": start, "core:frequency": 2.4e9, **keys}

    for path, cause in [
        (write_sigmf("nan", holed), "sample 17 of channel 2 is NaN,"),
        (write_sigmf("single", good[:1]), "core:num_channels is 1"),
        (write_sigmf("narrow", good[:4]), "has 4 channels"),
        (write_sigmf("real", good, **{"core:datatype": "rf32_le"}), "must be complex"),
        (write_sigmf("sum", good, **{"core:sha512": "0" * 128}), "checksum"),
        (write_sigmf("beyond", good, captures=[segment(), segment(300)]), "truncated"),
        (
            write_sigmf(
                "hop",
                good,
                captures=[
                    segment(),
                    segment(99, **{"core:frequency": 2.5e9}),
                    {"core:sample_start": 150},
                ],
            ),
            "core:frequency",
        ),
        (
            write_sigmf(
                "off", good, captures=[segment(**{"hil:elements": [[9, 9], *elements[1:]]})]
            ),
            "off the 3x2 grid",
        ),
        (
            write_sigmf(
                "twice", good, captures=[segment(**{"hil:elements": [elements[1], *elements[1:]]})]
            ),
            "two channels",
        ),
        (
            write_sigmf("few", good, captures=[segment(**{"hil:elements": elements[1:]})]),
            "5 hil:elements for 6",
        ),
        (
            write_sigmf(
                "newer", good, **{"core:extensions": [{"name": "hil", "version": "2.0.0"}]}
            ),
            "Upgrade",
        ),
        (Path("gone.sigmf-meta"), "cannot be read"),
    ]:
        cli("estimate", cabled.path, path).failed(2, path.name, cause)
    path = write_sigmf("cut", good)
    cli("estimate", rig.path, path).failed(2, "no hil:elements")
    os.truncate("cut.sigmf-data", 1001)
    cli("estimate", cabled.path, path).failed(2, "cut.sigmf-meta", "truncated")
    os.truncate("cut.sigmf-data", 48 << 26)
    cli("estimate", cabled.path, path).failed(2, "over the limit")
    cli(
        "estimate", cabled.path, write_sigmf("hiss", noise(np.random.default_rng(1), 6, 256) + 3)
    ).failed(4, "hiss")


JSON_VALUES = st.recursive(
    st.none() | st.booleans() | st.integers(-9, 300) | st.floats() | st.text(max_size=3),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner, max_size=2)
    ),
    max_leaves=5,
)


@settings(SEEDED, max_examples=200)
@given(st.data())
def test_damaged_metadata_is_read_or_refused(tmp_path, data):
    if not Path("out").exists():
        with hil.Testbed(
            write_rig(tmp_path, (2, 2), acquisition={"main": {"samples": 256}})
        ) as testbed:
            testbed.record(testbed.acquire(), "out").rename("original.json")
    meta = json.loads(Path("original.json").read_text())
    parts = [
        meta,
        meta["global"],
        meta["captures"][1],
        *(meta["global"][f"hil:{k}"] for k in ("radio", "array", "source")),
    ]
    part = data.draw(st.sampled_from(parts))
    part[data.draw(st.sampled_from(sorted(part)))] = data.draw(JSON_VALUES)
    path = next(Path("out").glob("*-data")).with_suffix(".sigmf-meta")
    path.write_text(json.dumps(meta))
    try:
        assert json.dumps(
            hil.replay(hil.load_rig(next(tmp_path.glob("*/rig.yaml"))), path).to_json(),
            allow_nan=False,
        )
    except hil.HilError as error:
        assert path.name in str(error)


def test_nothing_is_overwritten_even_when_the_clock_stands_still(rig, monkeypatch):
    from drivers.recording import writer

    class Frozen(writer.datetime):
        @classmethod
        def now(cls, zone):
            return cls(2026, 1, 1, tzinfo=zone)

    monkeypatch.setattr(writer, "datetime", Frozen)
    with hil.Testbed(rig) as testbed:
        found = [testbed.acquire() for _ in range(3)]
        paths = [testbed.record(one, "out") for one in found]
    assert [hil.replay(rig, path).bearing.azimuth_deg for path in paths] == pytest.approx(
        [one.bearing.azimuth_deg for one in found], abs=1e-9
    )


@pytest.mark.parametrize("writes", [4, 5], ids=["samples", "metadata"])
def test_a_full_disk_loses_only_the_acquisition_in_progress(rig, cli, monkeypatch, writes):
    cli("run", rig.path)
    room = iter(range(writes))

    def fsync(_):
        if next(room, None) is None:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    ran = cli("run", rig.path, "--count", 5, "--record", "out", "--json")
    assert (ran.status, len(ran.out.splitlines()), len(os.listdir("out"))) == (2, 2, 4)
    assert "No space left" in ran.err


def test_a_kill_leaves_only_whole_recordings(rig):
    with subprocess.Popen(
        [*HIL, "track", rig.path, "--record", "out"], stdout=subprocess.DEVNULL
    ) as process:
        try:
            wait_until(lambda: len(list(Path("out").glob("*.sigmf-meta"))) > 5)
        finally:
            process.kill()
    files = list(Path("out").glob("*.sigmf-meta"))
    assert len(list(Path("out").glob("*.sigmf-data"))) - len(files) <= 1
    assert all(hil.replay(rig, file).error_deg < 1 for file in files)


def test_a_recordings_range_is_kept_for_its_pictures(tmp_path):
    near = write_rig(tmp_path, acquisition={"range_m": 0.8}, mock={"snr_db": 30})
    with hil.Testbed(near) as testbed:
        testbed.scene.source = hil.Direction(70, 30, 0.8)
        path = testbed.record(testbed.acquire(), "near")
    far = near.with_settings(acquisition={"range_m": None})
    found = hil.estimate_recording(far, path)
    estimator = estimator_of(far, found)
    sky = estimator.spectrum(estimator.detect(found.dwells).readings, np.linspace(-1, 1, 201))
    assert sky.max() > 0.99  # a plane wave fits it far worse
