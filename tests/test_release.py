"""Both promises to users, held against what each release wrote and listed of itself."""

import csv
import inspect
import json
import shutil
from pathlib import Path

import pytest
import typer
from pydantic import create_model

import hil
from hil.cli.main import app
from tests.support import shared

RELEASES = ["cdb5d46", "7d45fa7"]
RIGS = [
    *RELEASES,
    *(f"7d45fa7/{own}" for own in ("hops", "coupled-circle", "one-receiver", "two-users")),
]
# Printed by cdb5d46, beyond the keys of a result.
PRINTED_KEYS = {
    "init new": "files",
    "emulate rig.yaml --duration 0": "rig uri port source",
    "demo": "picture azimuth_deg",
    "select rig.yaml": "elements crlb_rad2 azimuth_deg method",
    "track rig.yaml --count 1": "state smoothed time_s rate_hz azimuth_deg",
    "doctor rig.yaml": "check status detail level_dbfs snr_db offset_hz levels_db dead weak",
    "calibrate rig.yaml --source 30,60": (
        "table carriers_hz paths dead uncertainty_deg held_out held_out_median_deg"
    ),
    "calibrate rig.yaml --check-wiring --source 30,40 --source 150,40": (
        "ok faults swapped mountings misplaced conjugated_iq unexplained unchecked_pairs "
        "unchecked_mountings"
    ),
    "calibrate --show calibration.json": "format version geometry radio points",
    "calibrate --compare calibration.json calibration.json": (
        "carrier_hz rms_phase_deg max_phase_deg max_gain_db worst newly_dead differences"
    ),
}


def copy_here(name):
    source = shared(f"released/{name}")
    for file in filter(Path.is_file, source.rglob("*")):
        file.relative_to(source).parent.mkdir(exist_ok=True, parents=True)
        shutil.copyfile(file, file.relative_to(source))


@pytest.fixture(params=RELEASES)
def released(request):
    """A writable copy of the release's files in the working folder; gives its interface."""
    copy_here(request.param)
    return json.loads(Path("interface.json").read_text())


@pytest.fixture(params=RIGS)
def released_rig(request):
    copy_here(request.param)


def key_paths(content, parents=()):
    for key, value in content.items():
        yield (*parents, key)
        if isinstance(value, dict):
            yield from key_paths(value, (*parents, key))


def stored_results():
    return [json.loads(line) for line in Path("results.jsonl").read_text().splitlines()]


def csv_rows():
    with Path("campaign-results/results.csv").open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def test_every_command_and_flag_is_still_there(released):
    commands = typer.main.get_command(app).commands
    for name, flags in released["commands"].items():
        assert set(flags) <= {flag for option in commands[name].params for flag in option.opts}


def test_every_python_name_takes_its_arguments_in_their_order(released):
    assert set(released["python"]) <= set(hil.__all__)
    for name, promised in released["python"].items():
        thing, old = getattr(hil, name), promised.get("arguments")
        assert [one for one in promised.get("members", ()) if not hasattr(thing, one)] == []
        if old:
            now = list(inspect.signature(thing).parameters.values())
            assert [argument.name for argument in now[: len(old)]] == old
            assert all(added.default is not added.empty for added in now[len(old) :]), name


def test_results_are_built_from_their_released_fields():
    bearing = hil.Bearing(30.0, 60.0, 0.1, 0.2, 0.1, 0.002, 10.0, 0.0, ("clipped",), ())
    assert (bearing.misfit_deg, bearing.flags, bearing.rivals) == (0.0, ("clipped",), ())
    assert list(inspect.signature(hil.Acquisition).parameters)[:9] == [
        *("bearing", "preliminary", "dwells", "radio", "estimator", "correction"),
        *("timing_ms", "source", "reconnects"),
    ]


def test_a_result_keeps_every_key(released_rig, cli):
    results = cli("run", "rig.yaml", "--json", "--record", "again").results
    for then, now in zip(stored_results(), results, strict=True):
        assert set(key_paths(then)) <= set(key_paths(now))
        assert (now["error_deg"] < 1, now["flags"]) in [(True, []), (True, ["calibration_old"])]


def test_every_users_recorded_bearing_is_given_again(released_rig, cli):
    results = cli("run", "rig.yaml", "--replay", "recordings", "--json").results
    for then, now in zip(stored_results(), results, strict=True):
        for angle, sigma in (("azimuth_deg", "sigma_deg"), ("polar_deg", "polar_sigma_deg")):
            assert now[angle] == pytest.approx(then[angle], abs=then[sigma] / 3)
        for key in ("flags", "dwells", "samples", "calibrated", "main", "carriers_hz", "pilot"):
            assert now.get(key) == then.get(key, now.get(key))


@pytest.mark.parametrize("command", PRINTED_KEYS)
def test_the_other_commands_keep_their_keys(released, cli, command):
    printed = {key for line in cli(*command.split(), "--json").results for key in line}
    assert set(PRINTED_KEYS[command].split()) <= printed


@pytest.mark.parametrize("calibration", [[], ["--calibration", "calibration.json"]])
@pytest.mark.parametrize("folder", ["recordings", "scans"])
def test_its_recordings_give_their_bearings(released, cli, folder, calibration):
    (file,) = Path(folder).glob("*.sigmf-meta")
    then = json.loads(file.read_text())["global"]["hil:result"]
    (now,) = cli("estimate", "rig.yaml", file, "--json", *calibration).results
    # A better estimator may weigh the same samples otherwise, but only within their noise.
    assert now["azimuth_deg"] == pytest.approx(then["azimuth_deg"], abs=then["sigma_deg"] / 3)
    assert now["polar_deg"] == pytest.approx(then["polar_deg"], abs=then["polar_sigma_deg"] / 3)
    for key in ("flags", "dwells", "samples", "source", "calibrated", "main"):
        assert now[key] == then[key]
    (replayed,) = cli("run", "rig.yaml", "--replay", file, "--json", *calibration).results
    assert (replayed["error_deg"] < 1, replayed["flags"]) == (True, [])


def test_its_calibration_table_opens_whole(released_rig):
    hil.save_table(hil.load_table("calibration.json"), "again.json")
    then, now = (json.loads(Path(name).read_text()) for name in ("calibration.json", "again.json"))
    assert (now["geometry"], now["radio"]) == (then["geometry"], then["radio"])
    for old, new in zip(then["points"], now["points"], strict=True):
        for old_path, new_path in zip(old.pop("paths"), new["paths"], strict=True):
            assert all(new_path[key] == pytest.approx(old_path[key]) for key in old_path)
        if coupling := old.pop("coupling", None):
            assert new["coupling"] == coupling
        assert {key: new[key] for key in old} == old


def assert_resumes_whole(cli):
    journal, before = Path("campaign-results/trials.jsonl").read_bytes(), csv_rows()
    (outcome,) = cli("campaign", "campaign.yaml", "--workers", 1, "--json").results
    assert (outcome["trials"], outcome["resumed"]) == (8, 8)
    assert {"csv", "report"} <= set(outcome)
    assert Path("campaign-results/trials.jsonl").read_bytes() == journal
    assert [{key: row[key] for key in before[0]} for row in csv_rows()] == before


def test_its_campaign_resumes_with_nothing_to_do(released, cli):
    assert_resumes_whole(cli)


def test_its_campaign_resumes_when_rig_files_have_gained_keys(released, cli, monkeypatch):
    import hil.rig.rig as rig_file

    settings = rig_file.RigSettings
    acquisition = settings.model_fields["acquisition"].annotation
    wider = create_model("Wider", __base__=acquisition, patience=(int, 3))
    later = create_model("Later", __base__=settings, colour=(str, ""), acquisition=(wider, wider()))
    monkeypatch.setattr(rig_file, "RigSettings", later)
    rig = Path("rig.yaml")
    rig.write_text(rig.read_text().replace("  estimator: ml", "  patience: 3\n  estimator: ml"))
    assert_resumes_whole(cli)


def test_an_interrupted_campaign_runs_only_what_is_missing(released, cli):
    journal, before = Path("campaign-results/trials.jsonl"), csv_rows()
    kept = journal.read_text().splitlines(keepends=True)[:-3]
    journal.write_text("".join(kept))
    (outcome,) = cli("campaign", "campaign.yaml", "--workers", 1, "--json").results
    assert (outcome["trials"], outcome["resumed"]) == (8, 5)
    lines = journal.read_text().splitlines(keepends=True)
    assert (lines[: len(kept)], len(lines)) == (kept, len(kept) + 3)
    assert [row["trial"] for row in csv_rows()] == [row["trial"] for row in before]
