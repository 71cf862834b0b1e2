"""Coupling between elements: fitted, measured, and chosen by held-out error."""

import json
from pathlib import Path

import numpy as np
import pytest

import hil
from calibration.touchstone import read_coupling
from tests.support import directions, rms, saved, trials, write_rig

SOURCES = [hil.Direction(15 * n + 5, (25, 45, 62)[n % 3]) for n in range(24)]


def calibrated(rig, sources=SOURCES, coupling=None):
    looks = []
    with hil.Testbed(rig) as testbed:
        for testbed.scene.source in sources:
            looks.append(hil.take_look(testbed, testbed.scene.source, 4096))
    return hil.calibrate(rig, looks, coupling)


def error_deg(rig, table):
    return rms(one.error_deg for one in trials(rig.with_calibration(table), directions(60, 50)))


def three_by_three(folder, coupling_db, layout=None):
    mock = {"coupling_db": coupling_db, "random_phases": True, "gain_error_db": 2, "snr_db": 5}
    return write_rig(folder, (3, 3), layout, mock=mock)


@pytest.mark.parametrize("layout", ["reference", "matrix"])
def test_fitted_coupling_wins_and_works_on_a_subset(tmp_path, layout):
    plain, coupled = (three_by_three(tmp_path, level, layout) for level in (None, -15))
    table = calibrated(coupled)
    (winner, _), *_ = contest = table.points[0].contest
    assert "coupling" in winner
    assert dict(contest)["gains"] > 1
    hil.save_table(table, "c.json")
    assert coupled.settings.acquisition.main.count < 9
    assert error_deg(coupled, "c.json") < 1.5 * error_deg(plain, calibrated(plain))


def test_with_no_coupling_gains_win_and_the_table_is_of_version_1(tmp_path, cli):
    sources = [word for s in SOURCES for word in ("--source", f"{s.azimuth_deg},{s.polar_deg}")]
    rig = three_by_three(tmp_path, None)
    ran = cli("calibrate", rig.path, *sources, "--samples", "2048", "-o", "c.json")
    assert "gains won" in ran.out
    assert json.loads(Path("c.json").read_text())["version"] == 1


def write_ports(name, matrices):
    lines = ["# Hz S RI R 50"]
    for hz, matrix in matrices.items():
        rows = [
            " ".join(f"{entry.real} {entry.imag}" for entry in row[first : first + 4])
            for row in matrix
            for first in range(0, len(row), 4)
        ]
        lines.append(f"{hz} " + "\n".join(rows))
    Path(name).write_text("\n".join(lines) + "\n")


def test_a_touchstone_file_gives_what_the_impedances_do(tmp_path):
    random = np.random.default_rng(0)
    mutual = random.normal(0, 8, (4, 4)) + 1j * random.normal(0, 8, (4, 4))
    impedances, load = mutual + mutual.T + 60 * np.eye(4), 50 * np.eye(4)
    scattering = (impedances - load) @ np.linalg.inv(impedances + load)
    write_ports("a.s4p", {2.39e9: scattering, 2.41e9: scattering})
    found = read_coupling(Path("a.s4p"), write_rig(tmp_path, (2, 2)).grid, 2.4e9)
    assert found.matrix / 2 == pytest.approx(load @ np.linalg.inv(impedances + load))
    with pytest.raises(hil.InputError, match="4 ports for 9 elements"):
        read_coupling(Path("a.s4p"), write_rig(tmp_path, (3, 3)).grid, 2.4e9)


def test_measured_coupling_needs_one_direction_and_outlasts_a_refresh(tmp_path, cli):
    rig = three_by_three(tmp_path, -15)
    scene = hil.Testbed(rig).scene
    write_ports("a.s9p", {hz: -scene.coupling(hz) for hz in (2.39e9, 2.41e9)})
    ran = cli("calibrate", rig.path, "--source", "30,40", "--coupling", "a.s9p", "-o", "c.json")
    assert "with the coupling as measured" in ran.out
    assert error_deg(rig, "c.json") < 0.5 < error_deg(rig, calibrated(rig, SOURCES[:1])) / 2
    moved = saved(rig.with_settings(mock={"receiver_phase_deg": [0, 70]}))
    assert (
        cli("calibrate", moved.path, "--refresh", "--source", "200,30", "-o", "c.json").status == 0
    )
    assert error_deg(moved, "c.json") < 0.5


def test_a_measured_coupling_that_is_wrong_loses(tmp_path):
    rig = three_by_three(tmp_path, None)
    write_ports("a.s9p", dict.fromkeys((2.39e9, 2.41e9), 0.2j * np.eye(9, k=1)))
    assert calibrated(rig, SOURCES[::5], "a.s9p").points[0].coupling is None


def sweeps(step_hz, delays_ns):
    Path("sweeps").mkdir()
    for (x, y), delay_ns in zip([(-1, -1), (0, -1), (-1, 0), (0, 0)], delays_ns, strict=True):
        hz = np.arange(1e6, 3e9, step_hz)
        rows = (
            f"{f} 0 0 {s.real} {s.imag} 0 0 0 0\n"
            for f, s in zip(hz, np.exp(-2e-9j * np.pi * hz * delay_ns), strict=True)
        )
        Path(f"sweeps/x{x}_y{y}.s2p").write_text("# Hz S RI R 50\n" + "".join(rows))


@pytest.mark.parametrize(
    ("step_mhz", "delays_ns", "fine"),
    [
        (60, (12, 12, 12, 13), False),
        (120, (3, 4, 5, 12), False),
        (45, (21, 21, 22, 25), False),
        (20, (12, 12, 12, 40), False),
        (45, (14, 15, 16, 19), True),
        (45, (32, 33, 34, 36), True),
        (2, (12, 40, 90, 130), True),
    ],
)
def test_a_sweep_gives_the_true_phases_or_is_called_too_coarse(tmp_path, step_mhz, delays_ns, fine):
    rig = write_rig(tmp_path, (2, 2), "direct")
    sweeps(step_mhz * 1e6, delays_ns)
    if not fine:
        with pytest.raises(hil.InputError, match="too coarse"):
            hil.table_from_touchstone("sweeps", rig.grid, rig.wiring, [2.437e9])
        return
    (point,) = hil.table_from_touchstone("sweeps", rig.grid, rig.wiring, [2.437e9]).points
    gains = np.array([point.gains[rig.wiring.routes[e][0]].gain for e in rig.grid.elements])
    true = np.exp(-2j * np.pi * 2.437 * np.array(delays_ns))
    assert gains / gains[0] == pytest.approx(true / true[0], abs=1e-3)
