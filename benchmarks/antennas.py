"""Arrays solved by the method of moments, on the mock at 10 dB. It needs Debian's nec2c."""

import resource
import shutil
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import hil
from benchmarks.common import ROOT, Findings, rms
from calibration.look import Look
from calibration.routines import fit_table
from drivers.array.geometry import spread_directions
from hil.experiments.parallel import map_jobs
from hil.experiments.simulation import IDEAL_PARTS, trial

TRIALS, ROOMS = 600, 12
SOLVER = ROOT.parent / "shared/cases/antennas.py"
SHAPES = {"ring": {"circle": 8, "polar_deg": 90}, "board": {"size": (4, 4)}, "panel": {}}
LOOK_SAMPLES = 8192
SCAN = {"preliminary": "none", "main": {"method": "all", "samples": 10_240}}


def run(scratch: Path) -> Findings:
    if not SOLVER.exists() or not shutil.which("nec2c"):
        yield "skipped: this needs ../shared/cases/antennas.py and nec2c", None
        return
    for name, count, limit_deg in (("ring", 24, 0.06), ("board", 150, 0.1), ("panel", 150, 0.1)):
        rig, started = _rig(scratch, name), time.process_time()
        looks = _looks(rig, count)
        scanned = time.process_time()
        table = hil.calibrate(rig, looks)
        scan_s, fit_s = scanned - started, time.process_time() - scanned
        plain = _measured(rig.with_calibration(fit_table(rig.grid, looks)), TRIALS // 6)
        errors, radii, flagged, azimuths, bounds = _measured(rig.with_calibration(table), TRIALS)
        covered = np.mean(errors <= radii)
        text = (
            f"{name}, {count} directions, {table.points[0].contest[0][0]} won: median "
            f"{np.median(errors):.3f}° (gains alone {np.median(plain[0]):.2f}°, bound_deg "
            f"{np.median(bounds):.3f}°), worst {errors.max():.2f}°; the radius covers "
            f"{covered:.1%}; {flagged.mean():.1%} of {TRIALS} flagged"
        )
        is_sound = 0.9 <= covered <= 0.99 and flagged.mean() <= 0.05 and errors.max() < 5
        yield text, bool(np.median(errors) <= limit_deg and is_sound)
    scan = _measured(rig.with_settings(acquisition=SCAN).with_calibration(table), TRIALS)[3]
    text = f"panel, azimuth RMSE: 5 then 13 {rms(azimuths):.4f}°, a full scan {rms(scan):.4f}°"
    yield text, rms(azimuths) < rms(scan)
    air_s = sum(r.samples for look in looks for r in look.readings) / 2.5e6
    text = (
        f"panel, 150 directions: the fit takes {fit_s:.1f} s; the scans take {air_s:.1f} s of air "
        f"time, and {scan_s:.0f} s on the mock"
    )
    yield text, fit_s <= air_s
    ((seconds, peak_mb),) = map_jobs(_tenfold, [(rig, looks)], 1)
    yield f"1500 directions: {seconds:.0f} s, {peak_mb:.0f} MB at most", peak_mb < 2000
    yield _in_rooms(scratch)


def _rig(scratch: Path, name: str) -> hil.Rig:
    if not (file := scratch / f"{name}.npz").exists():
        subprocess.run([sys.executable, "-B", SOLVER, name, file], check=True, timeout=1200)
    rig = hil.load_rig(hil.init_rig(scratch / name, radio="mock", **SHAPES[name])[0])
    return rig.with_settings(
        array={"circle": {"radius_mm": 75}} if name == "ring" else {},
        mock={**IDEAL_PARTS, "patterns": str(file), "random_phases": True},
    )


def _looks(rig: hil.Rig, count: int, samples: int = LOOK_SAMPLES) -> list[Look]:
    span_deg = (90, 90) if rig.grid.polar_deg else (0, 70)
    with hil.Testbed(rig) as testbed:
        return [
            hil.take_look(testbed, testbed.scene.source, samples)
            for testbed.scene.source in spread_directions(count, *span_deg)
        ]


def _measured(rig: hil.Rig, trials: int, workers: int | None = None) -> np.ndarray:
    jobs = [(rig, range(first, trials, 2)) for first in range(2)]
    return np.concatenate(list(map_jobs(_batch, jobs, workers))).T


def _batch(job: tuple[hil.Rig, range]) -> list[tuple[float, ...]]:
    rig, numbers = job
    testbed, rows = hil.Testbed(rig), []
    for number in numbers:
        random = np.random.default_rng([5, number])
        source = hil.Direction(random.uniform(0, 360), rig.grid.polar_deg or random.uniform(6, 66))
        found = trial(testbed, source, [number])
        own = found.bearing
        rows.append(
            (
                found.error_deg,
                own.radius95_deg,
                bool(own.flags),
                found.azimuth_error_deg,
                own.bound_deg,
            )
        )
    return rows


def _tenfold(job: tuple[hil.Rig, list[Look]]) -> tuple[float, float]:
    """Each look is filed ten times, a hair apart, since scanning them would take far longer."""
    rig, looks = job
    more = [
        replace(
            look,
            source=hil.Direction(look.source.azimuth_deg + 1e-3 * n, look.source.polar_deg),
            readings=[replace(own, covariance=own.covariance.copy()) for own in look.readings],
        )
        for look in looks
        for n in range(10)
    ]
    started = time.process_time()
    hil.calibrate(rig, more)
    return time.process_time() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def _in_rooms(scratch: Path) -> tuple[str, bool]:
    """Against plain gains, which is what these looks gave before there were other models."""
    rig = hil.load_rig(hil.init_rig(scratch / "room", radio="mock", size=(4, 4))[0])
    mock = {**IDEAL_PARTS, "room": "lively", "random_phases": True}
    jobs = [rig.with_settings(mock={**mock, "seed": seed}) for seed in range(ROOMS)]
    winners, chosen, plain = zip(*map_jobs(_in_a_room, jobs, None), strict=True)
    text = (
        f"4x4 in {ROOMS} lively rooms, 36 directions: median {np.median(chosen):.2f}° with the "
        f"winners {sorted(set(winners))}, and {np.median(plain):.2f}° with gains"
    )
    return text, bool(np.median(chosen) <= 1.1 * np.median(plain))


def _in_a_room(rig: hil.Rig) -> tuple[str, np.ndarray, np.ndarray]:
    looks = _looks(rig, 36, 2048)
    tables = hil.calibrate(rig, looks), fit_table(rig.grid, looks)
    errors = (_measured(rig.with_calibration(table), 40, 1)[0] for table in tables)
    return tables[0].points[0].contest[0][0], *errors
