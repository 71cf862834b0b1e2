"""Files as other people's tools write them."""

import hashlib
import json
import math
import shutil
import sys
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest

import hil
from tests.support import arriving, noise, run_process, shared, write_sigmf

RING_M = (
    np.array([(math.cos(math.tau * n / 5), math.sin(math.tau * n / 5)) for n in range(5)]) * 0.05
)
START = {"core:sample_start": 0, "core:frequency": 2.4e9}


@pytest.fixture(autouse=True)
def ring(in_scratch_folder):
    Path("ring.yaml").write_text(
        "array: {circle: {count: 5, radius_mm: 50}}\npilot: {kind: unknown}\ncalibration: none\n"
    )
    Path("d").mkdir()


def wave(azimuth_deg=70, polar_deg=50):
    random = np.random.default_rng(0)
    clean = np.outer(arriving(RING_M, azimuth_deg, polar_deg), noise(random, 2000))
    return 0.1 * (clean + 0.1 * noise(random, 5, 2000))


def collect(order=range(5), indexed=False, samples=None):
    """Through the sigmf library's own writer. The names sort the other way."""
    from sigmf.sigmffile import SigMFCollection

    samples = wave() if samples is None else samples
    for n in range(5):
        write_sigmf(
            f"d/m{9 - n}", samples[[n]], **({"spatial:channel_index": n} if indexed else {})
        )
    SigMFCollection([f"m{9 - n}.sigmf-meta" for n in order], base_path="d").tofile("d/all")
    return "d/all.sigmf-collection"


def assert_found(cli, *files, count=1, rig="ring.yaml", wanted=(70, 50)):
    results = cli("estimate", rig, *files, "--json").results
    assert len(results) == count
    for result in results:
        assert (result["azimuth_deg"], result["polar_deg"]) == pytest.approx(wanted, abs=0.5)
        assert result["flags"] == []


def test_a_collection_in_the_order_that_it_states(cli):
    assert_found(cli, collect())
    assert_found(cli, "d/m7.sigmf-meta")
    Path("d/all.sigmf-collection").unlink()
    assert_found(cli, collect([3, 0, 4, 2, 1], indexed=True))


@pytest.mark.parametrize("suffix", [".sigmf", ".sigmf.gz", ".sigmf.zip"])
def test_an_archived_collection_with_what_macos_adds(cli, suffix):
    collect()
    for file in list(Path("d").iterdir()):
        file.with_name(f"._{file.name}").write_bytes(b"\0\5\26\7")
    if suffix.endswith("zip"):
        with zipfile.ZipFile(f"a{suffix}", "w") as bundle:
            for file in Path("d").iterdir():
                bundle.write(file, f"__MACOSX/{file}" if file.name[0] == "." else file)
    else:
        with tarfile.open(f"a{suffix}", "w:gz" if suffix.endswith("gz") else "w") as archive:
            archive.add("d")
    assert_found(cli, f"a{suffix}")


def test_a_broken_collection_is_named(cli):
    file = collect()
    write_sigmf("d/m6", wave()[[3]], captures=[{**START, "core:frequency": 2.5e9}])
    cli("estimate", "ring.yaml", file).failed(2, "not sampled together")
    Path("d/m6.sigmf-meta").unlink()
    cli("estimate", "ring.yaml", file).failed(2, "m6.sigmf-meta")


def test_a_folder_and_its_contents_stand_for_each_recording_once(cli):
    collect()
    write_sigmf("d/plain", wave())
    Path("d/notes.txt").write_text("a windy day")
    assert_found(cli, "d", count=2)
    assert_found(cli, *sorted(Path("d").iterdir()), count=2)
    cli("estimate", "ring.yaml", "d/notes.txt").failed(2, "is not a recording")
    Path("none").mkdir()
    cli("estimate", "ring.yaml", "none").failed(2, "holds no SigMF recording")


@pytest.mark.parametrize("upright", [True, False])
def test_stated_positions_set_the_order_or_are_refused(cli, upright):
    def stating(points_m):
        points = [{"point": [1.0, x, y] if upright else [x + 2, y, 1.0]} for x, y in points_m]
        return write_sigmf(
            "s", wave()[order], captures=[{**START, "spatial:element_geometry": points}]
        )

    order = [0, 4, 3, 2, 1]
    assert_found(cli, stating(RING_M[order]))
    cli("estimate", "ring.yaml", stating(RING_M[order] * 1.2)).failed(2, "conflicts with the rig")


def test_a_calibration_segment_aligns_the_receivers_and_is_no_signal(cli):
    offsets = np.exp(1j * np.array([[0], [2], [-1], [0.5], [3]]))
    captures = [
        {**START, "spatial:calibration": {"caltype": "xcorr"}},
        {**START, "core:sample_start": 2000},
    ]
    samples = offsets * np.hstack([3 * wave(0, 0), wave()])
    assert_found(cli, write_sigmf("s", samples, captures=captures))
    # A table that holds the offsets already is not corrected twice.
    rig = hil.load_rig("ring.yaml")
    known = write_sigmf(
        "k", offsets * wave(), **{"hil:source": {"azimuth_deg": 70, "polar_deg": 50}}
    )
    table = hil.calibrate(rig, [hil.look_from_recording(rig, known)])
    found = hil.estimate_recording(rig.with_calibration(table), "s.sigmf-meta").bearing
    assert found.azimuth_deg == pytest.approx(70, abs=0.5)
    cli("estimate", "ring.yaml", write_sigmf("c", wave(), captures=captures[:1])).failed(
        2, "no signal"
    )


def test_small_liberties(cli):
    write_sigmf("s", wave())
    checksum = hashlib.sha512(Path("s.sigmf-data").read_bytes()).hexdigest().upper()
    captures = [START, {**START, "core:sample_start": 3.0}, {**START, "core:sample_start": 1998}]
    keys = {"core:sha512": checksum, "core:num_channels": 5.0}
    assert_found(cli, write_sigmf("s", wave(), captures=captures, **keys))


@pytest.mark.parametrize("optional", [True, False])
def test_an_unknown_extension_stops_it_only_if_required(cli, optional):
    extension = {"name": "scrambled", "version": "1.0.0", "optional": optional}
    file = write_sigmf("s", wave(), **{"core:extensions": [extension]})
    if optional:
        assert_found(cli, file)
    else:
        cli("estimate", "ring.yaml", file).failed(2, "requires the SigMF extension 'scrambled'")


def test_a_ring_needs_three_lines_of_rig_to_read_a_collection(cli):
    rig = "array: {circle: {count: 5, radius_mm: 200}}\npilot: {kind: unknown}\ncalibration: none"
    Path("ring.yaml").write_text(rig)
    for n, row in enumerate(wave(70, 80)):  # four times the radius, at a quarter of the frequency
        write_sigmf(f"d/k{n}", row[None], captures=[{**START, "core:frequency": 6e8}])
    streams = [[f"k{n}", ""] for n in range(5)]
    Path("d/k.sigmf-collection").write_text(json.dumps({"collection": {"core:streams": streams}}))
    (found,) = cli("estimate", "ring.yaml", "d/k.sigmf-collection", "--json").results
    assert found["azimuth_deg"] == pytest.approx(70, abs=0.5)


def test_a_wiring_table_in_a_workbook(rig):
    import openpyxl

    book = openpyxl.Workbook()
    book.active.append(["Cables, as built"])
    book.active.append(["X", "Y", "Receiver", "Channels", "note"])
    for path in rig.wiring.paths:
        book.active.append(
            [*map(float, path.element), path.receiver, " ".join(map(str, path.channels)), "a,\nb"]
        )
    book.save(rig.path.with_name("w.xlsx"))
    assert rig.with_settings(wiring="w.xlsx").wiring == rig.wiring
    shutil.copy(rig.path, rig.path.with_name("w.xlsx"))
    with pytest.raises(hil.InputError, match="not a readable"):
        rig.with_settings(wiring="w.xlsx")


def test_the_shared_cases(cli):
    assert run_process(sys.executable, shared("cases/files.py"), ".").status == 0
    names = ["other-order", "noise-source-first", "short-tail", "whole-number", "member2"]
    files = ["array.sigmf-collection", *(f"{name}.sigmf-meta" for name in names)]
    assert_found(cli, *files, count=5, rig="rig.yaml", wanted=(30, 40))
    cli("calibrate", "rig.yaml", "--touchstone", "sweeps", "-o", "c.json").failed(2, "too coarse")
    assert "cp1252" in cli("campaign", "cyrillic.yaml", "--workers", "1").err
    with pytest.raises(hil.InputError, match="'channel' where 'channels' is needed"):
        hil.load_rig("rig.yaml").with_settings(wiring="near-miss.csv")


def test_a_compressed_archive_with_a_wrong_checksum_is_refused(cli):
    write_sigmf("r", wave())
    with tarfile.open("r.sigmf.gz", "w:gz") as archive:
        archive.add("r.sigmf-meta")
        archive.add("r.sigmf-data")
    assert_found(cli, "r.sigmf.gz")
    packed = bytearray(Path("r.sigmf.gz").read_bytes())
    packed[-8] ^= 1  # gzip ends with a CRC and a length, of four bytes each
    Path("r.sigmf.gz").write_bytes(packed)
    cli("estimate", "ring.yaml", "r.sigmf.gz").failed(2, "r.sigmf.gz", "CRC")


@pytest.mark.parametrize("scale", [2e3, 2e9, 1e14])
@pytest.mark.parametrize("pilot", ["kind: unknown", "kind: tone, offset_hz: 100 kHz"])
def test_floats_of_any_scale(cli, pilot, scale):
    Path("big.yaml").write_text(Path("ring.yaml").read_text().replace("kind: unknown", pilot))
    rows = np.outer(arriving(RING_M, 70, 50), np.exp(2j * np.pi * np.arange(2000) / 24))
    rows += 0.1 * noise(np.random.default_rng(0), 5, 2000)
    file = write_sigmf("r", scale * rows, **{"core:sample_rate": 2.4e6})
    assert_found(cli, file, rig="big.yaml")
    rows[2, 700] = scale  # one wild sample, as a damaged file has
    write_sigmf("r", rows, **{"core:sample_rate": 2.4e6})
    ran = cli("estimate", "big.yaml", file, "--json")
    assert ran.status == 4 or all(r["flags"] or abs(r["azimuth_deg"] - 70) < 5 for r in ran.results)
    assert ran.status in (0, 4), ran.err
