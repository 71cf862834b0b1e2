"""Bearings a second: the real drivers, on an emulator that models how long the links take."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import hil
from benchmarks.common import FULL_SCAN, Findings, rms
from benchmarks.release import RELEASE, ROOT, released_tree

PLUTO = ROOT.parent / "shared/iio/pluto.xml"
TRIALS, STEPPED_TRIALS, WARM_UP = 2000, 30, 5
# It runs in a process of its own, under either tree, and acquires once for each line it is sent.
CLIENT = """
import json, sys, time
import hil
from drivers.dwell import DwellPlan
try:
    from hil.selection.bound import crlb_rad2
except ImportError:
    from hil.bound import crlb_rad2
rig = hil.load_rig(sys.argv[1])
with hil.Testbed(rig) as testbed:
    for line in sys.stdin:
        started = time.perf_counter()
        try:
            found = testbed.acquire()
        except hil.NoSignalError:
            print(json.dumps({"seconds": time.perf_counter() - started}), flush=True)
            continue
        seconds, bearing = time.perf_counter() - started, found.bearing
        # Where paths take turns on one receiver, a plan counts the samples of all.
        turns = [len(d.paths) // len({p.receiver for p in d.paths}) for d in found.dwells]
        plan = [DwellPlan(d.paths, d.samples.shape[1] * n) for d, n in zip(found.dwells, turns)]
        print(json.dumps({
            "seconds": seconds,
            "air_s": sum(step.samples for step in plan) / found.radio.sample_rate_hz,
            "direction": [bearing.azimuth_deg, bearing.polar_deg],
            "flagged": bool(bearing.flags),
            "bound_rad2": float(crlb_rad2(rig.grid, plan, 2.4e9, float(line), 60, 0)),
        }), flush=True)
"""


@dataclass(frozen=True)
class Run:
    """Counts are per acquisition."""

    results: list[dict]
    radio_exchanges: float
    switch_exchanges: float
    serial_bytes: float

    @property
    def per_second(self) -> float:
        return len(self.bearings) / sum(result["seconds"] for result in self.results)

    @property
    def bearings(self) -> list[dict]:
        return [result for result in self.results if "direction" in result]

    def __str__(self) -> str:
        air_s = np.mean([result["air_s"] for result in self.bearings])
        return (
            f"{self.per_second:.1f} a second (air time alone {1 / air_s:.0f}); "
            f"{self.radio_exchanges:.1f} radio exchanges, {self.switch_exchanges:.1f} switch "
            f"exchanges, {self.serial_bytes:.0f} serial bytes"
        )


def run(scratch: Path) -> Findings:
    yield "a model of the links: 115200 baud, 0.5 ms an iiod exchange, 2.5 MS/s", None
    stepped = _rig(scratch / "stepped", switch="scpi")
    if released := released_tree(scratch):
        yield f"stepped, as at {RELEASE}: {_timed(stepped, STEPPED_TRIALS, released)}", None
    scan = stepped.with_settings(acquisition=FULL_SCAN)
    yield f"stepped, full scan: {_timed(scan, STEPPED_TRIALS)}", None
    found = _timed(stepped, STEPPED_TRIALS)
    counts = (found.radio_exchanges, found.switch_exchanges, found.serial_bytes)
    yield f"stepped: {found}", bool(np.all(np.array(counts) <= (22, 18, 1400)))
    for layout, description in (("reference", None), ("single", PLUTO)):
        if description and not description.exists():
            yield "skipped one receiver: ../shared/iio/pluto.xml is not here", None
            continue
        rig = _rig(scratch / layout, switch="sequencer", layout=layout)
        found = _timed(rig, TRIALS, description=description)
        yield f"sequenced, {layout}: {found}", found.per_second >= 30
        yield _accuracy(found)


def _rig(folder: Path, **choices: str) -> hil.Rig:
    mock = {"random_phases": False, "gain_error_db": 0, "snr_db": 0}
    rig = hil.load_rig(hil.init_rig(folder, **choices)[0])
    return rig.with_settings(calibration="none", mock=mock)


@contextmanager
def _one_core() -> Iterator[set[int]]:
    """Real devices do not work on the host's cores, so the emulator keeps to one of its own."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        yield cores - {max(cores)} or cores
    finally:
        os.sched_setaffinity(0, cores)


def _timed(rig: hil.Rig, trials: int, tree: Path = ROOT, description: Path | None = None) -> Run:
    path, results = rig.path.with_name("emulated.yaml"), []
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with _one_core() as others, hil.Emulator(rig, paced=True, description=description) as emulator:
        emulator.write_rig(path)
        radio, switch = emulator.radio_traffic, emulator.switch_ports[0].traffic
        with subprocess.Popen([sys.executable, "-c", CLIENT, path], cwd=tree, **pipes) as client:
            os.sched_setaffinity(client.pid, others)
            for azimuth_deg in np.random.default_rng(0).uniform(0, 360, WARM_UP + trials):
                if len(results) == WARM_UP:
                    radio.exchanges = switch.exchanges = switch.bytes = 0
                emulator.scene.source = source = hil.Direction(azimuth_deg, 60)
                print(azimuth_deg, file=client.stdin, flush=True)
                results.append({"source": source, **json.loads(client.stdout.readline())})
            counts = np.array([radio.exchanges, switch.exchanges, switch.bytes]) / trials
    return Run(results[WARM_UP:], *counts)


def _accuracy(found: Run) -> tuple[str, bool]:
    rows = found.bearings
    apart_deg = np.array([hil.Direction(*r["direction"]).separation_deg(r["source"]) for r in rows])
    errors_deg = np.array([r["direction"][0] - r["source"].azimuth_deg for r in rows])
    flagged = np.array([row["flagged"] for row in rows])
    rmse_deg = rms((errors_deg[apart_deg <= 5] + 180) % 360 - 180)
    bound_deg = float(np.degrees(np.mean([row["bound_rad2"] for row in rows]) ** 0.5))
    wrong = int(((apart_deg > 5) & ~flagged).sum())
    text = (
        f"    of {len(found.results)} at 0 dB, {len(found.results) - len(rows)} refused, "
        f"{flagged.sum()} flagged, {(apart_deg > 5).sum()} over 5° off ({wrong} unflagged); "
        f"RMSE {rmse_deg:.3f}°, {rmse_deg / bound_deg:.2f} times the bound"
    )
    return text, wrong == 0 and rmse_deg <= 1.2 * bound_deg
