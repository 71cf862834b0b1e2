"""Recordings of real 4x4 arrays by Yi Jin (SJTU), with surveyed directions."""

import json

import numpy as np

import hil
from tests.support import measured_files, shared, write_sigmf


def test_two_stages_on_real_arrays(cli):
    files = measured_files()
    results = cli("run", shared("rigs/measured-4x4.yaml"), "--replay", *files, "--json").results
    truths = [
        hil.Direction(**json.loads(file.read_text())["global"]["hil:source"]) for file in files
    ]
    found = [hil.Direction(one["azimuth_deg"], one["polar_deg"]) for one in results]
    errors = np.array([a.separation_deg(b) for a, b in zip(found, truths, strict=True)])
    assert {
        (len(one["preliminary"]["elements"]), len(one["main"]["elements"])) for one in results
    } == {(5, 8)}
    assert np.median(errors) <= 10
    assert np.median(errors[[truth.polar_deg <= 45 for truth in truths]]) <= 6
    assert all(one["flags"] for one, error in zip(results, errors, strict=True) if error > 10)


def test_calibrating_on_a_boards_other_positions(tmp_path):
    rig, random = hil.load_rig(shared("rigs/measured-4x4.yaml")), np.random.default_rng(0)
    before, after = [], []
    for board in np.reshape(measured_files(), (4, 10)):
        phases, copies = np.exp(2j * np.pi * random.random((16, 1))), []
        for file in board:
            meta = json.loads(file.read_text())
            samples = np.fromfile(file.with_suffix(".sigmf-data"), "<c8").reshape(-1, 16).T * phases
            source = {"hil:source": meta["global"]["hil:source"]}
            copies.append(
                write_sigmf(tmp_path / file.stem, samples, captures=meta["captures"], **source)
            )
        looks = [hil.look_from_recording(rig, copy) for copy in copies]
        for index, copy in enumerate(copies):
            table = hil.calibrate(rig, looks[:index] + looks[index + 1 :])
            before.append(hil.estimate_recording(rig, copy).error_deg)
            after.append(hil.estimate_recording(rig.with_calibration(table), copy).error_deg)
    assert np.median(before) > 20
    assert np.median(after) <= 8
