"""Sweeps over the rig's own keys, and what a campaign knows again."""

import csv
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml

import hil
from tests.support import write_rig


@pytest.fixture
def small(tmp_path):
    return write_rig(tmp_path, (3, 3))


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr("hil.experiments.campaign.runner.write_report", lambda *_: None)


def campaign(rig, backend="mock", **keys):
    Path("c.yaml").write_text(yaml.safe_dump({"rig": str(rig.path), "backend": backend, **keys}))
    return "c.yaml"


def rows_of(outcome):
    with outcome.csv.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_snr_and_any_key_of_the_rig(small):
    sweep = {
        "snr_db": [0, 20],
        "mock": {"phase_error_deg": [0, 20]},
        "acquisition.range_m": [1000],
        "repeats": 4,
    }
    outcome = hil.run_campaign(campaign(small, sweep=sweep))
    rows = rows_of(outcome)
    assert len(rows) == 16
    for row in rows:
        assert float(row["snr_db"]) == pytest.approx(float(row["mock.snr_db"]), abs=1)
        assert (float(row["error_deg"]) > 1.5) == (float(row["mock.phase_error_deg"]) > 0)
    page = outcome.report.read_text("utf-8")
    for words in (
        "Error against mock.snr_db",
        "Error against mock.phase_error_deg",
        "95% radius",
        "greedy set for",
    ):
        assert words in page


@pytest.mark.parametrize(
    ("backend", "sweep", "cause"),
    [
        ("mock", {"mock.rooom": ["mild"]}, "rooom"),
        ("mock", {"acquisition.main.count": [4]}, "cannot be swept"),
        ("hardware", {"snr_db": [0], "source": [[0, 30]]}, "only on the mock"),
    ],
)
def test_a_key_that_cannot_be_swept_is_named(small, cli, backend, sweep, cause):
    cli("campaign", campaign(small, backend, sweep=sweep)).failed(2, cause)


def test_a_refused_resume_names_what_changed(small, no_report):
    hil.run_campaign(campaign(small))
    with pytest.raises(hil.InputError, match=r"mock\.snr_db, seed changed"):
        hil.run_campaign(campaign(small, seed=3, snr_db=1))


def test_a_recording_replaced_under_its_name_is_run_again(small, cli, no_report):
    for azimuth_deg, resumed in ((40, 0), (200, 0), (None, 1)):
        if azimuth_deg:
            (made,) = cli(
                "run",
                small.path,
                "--full-scan",
                "--source",
                f"{azimuth_deg},50",
                "--record",
                "r",
                "--json",
            ).results
            for part in ("meta", "data"):
                shutil.copy(made["recording"].replace("meta", part), f"one.sigmf-{part}")
        outcome = hil.run_campaign(campaign(small, "recordings", recordings="one.sigmf-meta"))
        assert outcome.resumed == resumed
        assert float(rows_of(outcome)[0]["azimuth_deg"]) == pytest.approx(azimuth_deg or 200, abs=1)


def test_a_misplaced_source_is_warned_of_and_can_be_redone(tmp_path, libiio, caplog, no_report):
    with hil.Emulator(write_rig(tmp_path, (3, 3), driver="pluto")) as emulator:
        emulator.write_rig("e.yaml")
        file = campaign(
            hil.load_rig("e.yaml"), "hardware", sweep={"source": [[30, 60], [90, 40]], "repeats": 2}
        )
        hil.run_campaign(file, place_source=lambda source: None)
        assert caplog.text.count("--redo") == caplog.text.count("--redo 90,40") == 1
        moved = hil.run_campaign(
            file,
            place_source=lambda source: setattr(emulator.scene, "source", source),
            redo=[hil.Direction(90, 40)],
        )
    assert moved.resumed == 2
    assert max(float(row["error_deg"]) for row in rows_of(moved)) < 1


def test_ctrl_c_says_how_to_resume(small, cli, monkeypatch):
    monkeypatch.setattr(hil.Testbed, "prepare", lambda self: signal.raise_signal(signal.SIGINT))
    assert "run the same command to resume" in cli("campaign", campaign(small)).err


def test_a_cluster_gives_the_same_numbers_though_a_worker_dies(small, no_report):
    from distributed import LocalCluster

    file = campaign(small, sweep={"snr_db": [0, 3, 6, 9, 12, 15], "repeats": 8})
    here = rows_of(hil.run_campaign(file, "here"))
    loopback = {
        "host": "127.0.0.1",
        "scheduler_port": 0,
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **loopback) as cluster:
        victims = [next(iter(cluster.workers.values())).pid]

        def kill(done, total):
            if done and victims:
                os.kill(victims.pop(), signal.SIGKILL)

        there = rows_of(
            hil.run_campaign(file, "there", scheduler=cluster.scheduler_address, progress=kill)
        )
    assert not victims
    assert [(r["trial"], r["azimuth_deg"]) for r in there] == [
        (r["trial"], r["azimuth_deg"]) for r in here
    ]


def test_each_snr_has_noise_of_its_own_unless_the_folder_began_without(small, no_report):
    def errors(folder):
        rows = rows_of(hil.run_campaign("c.yaml", folder))
        return np.array([float(row["azimuth_error_deg"]) for row in rows]).reshape(2, 2, -1)

    campaign(small, sweep={"estimator": ["ml", "music"], "snr_db": [10, 16], "repeats": 20})
    (low, high), (music, _) = errors("new")
    assert (abs(np.corrcoef(low, high)[0, 1]) < 0.6, np.corrcoef(low, music)[0, 1] > 0.9) == (
        True,
        True,
    )
    header = json.loads(Path("new/trials.jsonl").read_text().splitlines()[0])
    del header["noise"]
    Path("old").mkdir()
    Path("old/trials.jsonl").write_text(json.dumps(header) + "\n")
    assert np.corrcoef(*errors("old")[0])[0, 1] > 0.9


def test_a_lost_cluster_is_a_hardware_fault(small, cli, no_report):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    code = (
        "from distributed import LocalCluster; import os, time\n"
        f"cluster = LocalCluster(n_workers=0, host='127.0.0.1', scheduler_port={port}, "
        "dashboard_address='127.0.0.1:0', scheduler_kwargs={'dashboard': False})\n"
        "print(flush=True); deadline = time.time() + 60\n"
        "while not cluster.scheduler.tasks and time.time() < deadline: time.sleep(0.05)\n"
        "os._exit(0)"
    )
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) as scheduler:
        scheduler.stdout.readline()
        ran = cli("campaign", campaign(small), "--scheduler", f"tcp://127.0.0.1:{port}")
    ran.failed(3, "was lost", "to resume")


def test_small_things(cli):
    (chosen,) = cli("select", "--size", "4x6", "--count", "5", "--azimuth", "0", "--json").results
    assert min(y for _, y in chosen["elements"]) == -3
    from hil.cli.emulate import _typed_direction

    assert {_typed_direction(text.split()) for text in ("30 60", "30,60", "30, 60")} == {
        hil.Direction(30, 60)
    }
    Path("t.json").write_text('{"format": "hil-calibration", "version": "1"}')
    ran = cli("calibrate", "--show", "t.json")
    ran.failed(2, "with no quotes")
    assert "Upgrade" not in ran.err
