import json
import sys
from pathlib import Path

import pytest

import hil
from hil.experiments.paper.monte_carlo import ml_variances_rad2
from tests.support import ROOT, run_process, saved


def test_demo_prints_both_directions_and_saves_a_picture(cli):
    ran = cli("demo", "--source", "300,35")
    assert "true         azimuth 300.00°, polar 35.00°" in ran.out
    assert Path("hil-demo.png").read_bytes()[1:4] == b"PNG"
    assert cli("demo", "--json", "-o", "demo.pdf").results[0]["error_deg"] < 1


def test_run_prints_the_promised_keys(rig, cli):
    results = cli("run", rig.path, "--count", 3, "--json").results
    assert len({one["azimuth_deg"] for one in results}) == 3
    for one in results:
        assert {"azimuth_deg", "polar_deg", "bound_deg", "sigma_deg", "flags", "timing_ms"} <= set(
            one
        )
        assert (len(one["preliminary"]["elements"]), len(one["main"]["elements"])) == (5, 13)
        assert (
            one["preliminary"]["azimuth_deg"],
            one["preliminary"]["polar_deg"],
        ) == pytest.approx((30, 60), abs=2)


def test_select_answers_in_the_order_asked(rig, cli):
    results = cli(
        "select",
        "--size",
        7,
        "--count",
        9,
        "--azimuth",
        41,
        "--azimuth",
        -10,
        "--method",
        "optimal",
        "--json",
    ).results
    assert [one["crlb_rad2"] for one in results] == [
        hil.select(7, 9, az, "optimal").crlb_rad2 for az in (41, -10)
    ]
    (own,) = cli("select", rig.path, "--azimuth", 41, "--json").results
    # 8192 samples over 12 dwells, each sample worth half a snapshot, at a pitch just under λ/2
    assert own["crlb_rad2"] == pytest.approx(
        hil.select(7, 13, 41).crlb_rad2 / (8192 / 12 / 2), rel=0.005
    )


def test_the_solvers_own_prints_stay_out_of_the_json():
    azimuths = [part for az in range(0, 181) for part in ("--azimuth", az / 2)]
    ran = run_process(
        sys.executable,
        "-m",
        "hil",
        "select",
        "--size",
        7,
        "--count",
        9,
        "--method",
        "optimal",
        "--json",
        *azimuths,
    )
    assert len(ran.results) == 181


def test_failures_are_one_message_with_no_angle(rig, cli):
    cli("run", "missing.yaml").failed(2, "missing.yaml")
    cli("run", rig.path, "--calibration", "missing.json").failed(2, "hil calibrate")
    cli("run", rig.path, "--replay").failed(2, "--replay")
    cli("run", rig.path, "--method", "esprit").failed(2, "ml or music")
    cli("run", rig.path, "--source", "30").failed(2, "not a direction")
    cli("run", rig.path, "--record", rig.path).failed(2, "cannot be written")
    cli("run", saved(rig.with_settings(mock={"source_on": False})).path, "--json").failed(
        4, "no pilot"
    )
    cli("select", "--size", 7).failed(2, "--count")


@pytest.mark.parametrize(
    "arguments",
    [
        ["--help"],
        ["select", "--size", "7", "--count", "5", "--method", "optimal"],
        ["select", str(ROOT / "configs/pluto-tree.yaml")],
    ],
)
def test_help_and_select_import_no_plotting_or_device_library(arguments):
    ran = run_process(sys.executable, "-X", "importtime", "-m", "hil", *arguments)
    imported = {line.rpartition("|")[2].strip().partition(".")[0] for line in ran.err.splitlines()}
    assert (ran.status, "typer" in imported) == (0, True)
    assert not imported & {"matplotlib", "adi", "iio", "serial", "sigmf", "skrf"}


@pytest.mark.parametrize("switch", ["scpi", "dowkey", "jfw", "numato", "template"])
@pytest.mark.parametrize(
    ("radio", "size"),
    [("pluto", "7"), ("fmcomms5", "4x9"), ("adrv9009", "17x17"), ("fmcomms2", "2")],
)
def test_init_writes_a_valid_rig_for_every_choice(cli, radio, switch, size):
    files = cli(
        "init", "lab", "--radio", radio, "--switch", switch, "--size", size, "--json"
    ).results[0]["files"]
    rig = hil.load_rig(files[0])
    assert (rig.settings.radio.driver, rig.settings.switch.driver) == (radio, switch)
    assert rig.grid.size == (int(size.split("x")[0]), int(size.split("x")[-1]))


def test_init_overwrites_nothing_and_writes_nothing_when_it_refuses(cli):
    Path("wiring.csv").write_text("mine")
    cli("init").failed(2, "wiring.csv: already exists")
    cli("init", "new", "--layout", "direct").failed(2, "receivers 0 to 1")
    cli("init", "new", "--carrier", "2.4").failed(2, "give the unit")
    assert [(path.name, path.read_text()) for path in Path().iterdir()] == [("wiring.csv", "mine")]


def test_the_emulator_never_replaces_a_users_rig(rig, cli):
    cli("emulate", rig.path, "-o", rig.path, "--duration", 0).failed(2, "was not written by")
    cli("emulate", rig.path, "--fault", "gremlins").failed(2, "radio_stall")


def test_reproduce_draws_every_figure(cli):
    (numbers,) = cli("reproduce", "--trials", 1, "--workers", 1, "--json").results
    assert len(list(Path("figures").glob("*.png"))) == len(list(Path("figures").glob("*.pdf"))) == 7
    assert numbers == json.loads(Path("figures/numbers.json").read_text())
    assert numbers["share_13_greedy"] == pytest.approx([0.547, 0.684], abs=5e-4)
    assert (
        numbers["gain_over_random_start_13_greedy_percent"]
        > 0
        > numbers["gain_over_random_start_13_expected_percent"]
    )


def test_monte_carlo_meets_the_bound_and_ignores_the_number_of_workers():
    assert ml_variances_rad2(4, 1, print, [7]) == ml_variances_rad2(4, 2, print, [7])
    one = ml_variances_rad2(200, 1, print, [7])
    for method in ("greedy", "expected"):
        assert one[method][0] == pytest.approx(hil.select(7, 7, 30, method).crlb_rad2, rel=0.25)
