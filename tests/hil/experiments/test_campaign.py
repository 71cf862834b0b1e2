import csv
import io
import json
from html.parser import HTMLParser
from pathlib import Path

import pytest
import yaml

import hil
from hil.experiments.campaign.plan import load_campaign
from tests.support import ROOT, rms, write_rig

SWEEP = {
    "method": ["paper", "greedy", "scan"],
    "count": [5, 9],
    "samples": 2048,
    "source": {"random": 6, "polar_deg": 50},
    "repeats": 2,
}


@pytest.fixture
def small(tmp_path):
    return write_rig(tmp_path, (5, 5))


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr("hil.experiments.campaign.runner.write_report", lambda *_: None)


def campaign(rig, sweep=SWEEP, **keys):
    Path("c.yaml").write_text(
        yaml.safe_dump({"rig": str(rig.path), "backend": "mock", "sweep": sweep} | keys)
    )
    return "c.yaml"


def rows(folder="c-results"):
    with Path(folder, "results.csv").open(newline="", encoding="utf-8-sig") as file:
        return [
            {k: v for k, v in row.items() if not k.endswith("_ms")} for row in csv.DictReader(file)
        ]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(Path(path).read_text())

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_a_sweep_ends_in_a_tidy_csv_and_a_self_contained_report(small, cli):
    title = '=HYPERLINK("x") <script>alert(1)</script> $\\frac{$'
    (outcome,) = cli(
        "campaign",
        campaign(small, title=title, notes="</pre><img src=x> é"),
        "--json",
        "--workers",
        1,
    ).results
    table, page = rows(), Page(outcome["report"])
    assert len(table) == len({row["trial"] for row in table}) == (2 * 2 + 1) * 6 * 2
    assert {row["campaign"] for row in table} == {f"'{title}"}
    assert all(row["main_elements"].count("(") == int(row["count"]) for row in table)
    assert title in page.text
    assert "</pre><img src=x> é" in page.text
    assert "script" not in page.tags
    assert [link[:14] for link in page.links] == ["data:image/png"] * 6
    scans = [
        float(row["azimuth_deg"]) - float(row["source_azimuth_deg"])
        for row in table
        if row["method"] == "scan"
    ]
    assert f"{rms(scans):.3g}" in page.text


def test_any_number_of_workers_gives_the_same_numbers(small, no_figures):
    for workers in (1, 3):
        hil.run_campaign(campaign(small), f"with-{workers}", workers=workers)
    assert rows("with-1") == rows("with-3")


def test_resuming_neither_loses_nor_repeats_a_trial(small, no_figures):
    def interrupt(done, _):
        if done >= 24:
            raise KeyboardInterrupt

    hil.run_campaign(campaign(small), "whole")
    with pytest.raises(KeyboardInterrupt):
        hil.run_campaign("c.yaml", progress=interrupt)
    journal = Path("c-results/trials.jsonl")
    journal.write_bytes(journal.read_bytes()[:-40])  # as a kill in mid-write leaves it
    assert hil.run_campaign("c.yaml").resumed == 23
    assert rows() == rows("whole")
    assert len(journal.read_text().splitlines()) == 1 + 60
    assert hil.run_campaign(campaign(small, SWEEP | {"repeats": 3})).resumed == 60
    with pytest.raises(hil.InputError, match="another rig, calibration, backend, seed"):
        hil.run_campaign(campaign(small, seed=1))


def test_trials_without_a_signal_are_rows_too(small):
    outcome = hil.run_campaign(campaign(small, {"repeats": 2}, snr_db=-40))
    assert [(row["status"], row["azimuth_deg"]) for row in rows()] == [("no_signal", "")] * 2
    assert "no_signal" in Page(outcome.report).text


def test_on_hardware_the_operator_moves_the_source_once_per_direction(
    tmp_path, cli, libiio, no_figures, monkeypatch
):
    sweep = {
        "method": ["greedy", "expected"],
        "estimator": ["ml", "music"],
        "source": [[20, 40], [250, 55]],
    }
    with hil.Emulator(write_rig(tmp_path, (5, 5), driver="pluto")) as emulator:
        emulator.write_rig("e.yaml")
        campaign(hil.load_rig("e.yaml"), sweep, backend="hardware")
        emulator.scene.source = hil.Direction(20, 40)
        monkeypatch.setattr("sys.stdin", io.StringIO("\n"))
        cli("campaign", "c.yaml").failed(
            2, "Place the source at azimuth 250.00°", "nobody confirmed"
        )
        asked = []

        def place(source):
            emulator.scene.source = source
            asked.append(source)

        assert hil.run_campaign("c.yaml", place_source=place).resumed == 4
    assert asked == [hil.Direction(250, 55)]
    assert max(float(row["error_deg"]) for row in rows()) < 1


def test_on_recordings_every_method_gets_the_same_air(small, cli):
    cli("run", small.path, "--full-scan", "--count", 2, "--record", "@scans")
    sweep = {"method": ["greedy", "efficient", "random"], "count": 5, "samples": 2048, "repeats": 2}
    hil.run_campaign(campaign(small, sweep, backend="recordings", recordings="@scans/*.sigmf-meta"))
    table = rows()
    assert len({row["azimuth_deg"] for row in table}) == 12
    assert max(float(row["error_deg"]) for row in table) < 1
    assert all(row["recording"].startswith("'@scans") for row in table)
    cli("run", small.path, "--record", "staged")
    cli("campaign", campaign(small, sweep, backend="recordings", recordings="staged")).failed(
        2, "--full-scan"
    )


@pytest.mark.parametrize(
    ("sweep", "words"),
    [
        ({"methods": "greedy"}, "Did you mean method?"),
        ({"count": 26}, "only 25"),
        ({"samples": 64}, "Raise it"),
        ({"source": [[10, 100]]}, "polar_deg"),
        ({"source": {"random": 900_000, "polar_deg": 5}, "repeats": 9}, "over the limit"),
    ],
)
def test_a_wrong_campaign_is_refused_before_any_trial(small, cli, sweep, words):
    cli("campaign", campaign(small, sweep)).failed(2, words)
    assert not Path("c-results").exists()


def test_the_shipped_campaign_sets_the_paper_beside_ours():
    trials = load_campaign(ROOT / "configs" / "paper-vs-hil.yaml").trials
    assert {trial.variant.method for trial in trials} >= {"paper", "greedy", "efficient", "scan"}


def test_the_journal_is_versioned(small, no_figures):
    hil.run_campaign(campaign(small, {}))
    header = json.loads(Path("c-results/trials.jsonl").read_text().splitlines()[0])
    assert (header["format"], header["version"]) == ("hil-campaign", 1)


def test_an_adaptive_stage_replays_a_one_receiver_scan(tmp_path, cli, no_figures):
    rig = write_rig(tmp_path, (3, 3), "single")
    cli("run", rig.path, "--full-scan", "--record", "scans")
    hil.run_campaign(
        campaign(rig, {"method": "efficient"}, backend="recordings", recordings="scans")
    )
    assert float(rows()[0]["error_deg"]) < 1
