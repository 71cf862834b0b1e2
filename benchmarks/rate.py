"""Bearings a second: the real drivers, on an emulator that models how long the links take."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

import hil
from benchmarks.common import FULL_SCAN, ROOT, Findings
from drivers.array.wiring import SignalPath
from drivers.dwell import DwellPlan
from drivers.emulators.pace import IIOD_EXCHANGE_S, RADIO_BYTES_PER_S
from hil.selection.bound import crlb_rad2

PLUTO = ROOT.parent / "shared/iio/pluto.xml"
TRIALS, STEPPED_TRIALS, WARM_UP = 1000, 30, 5
BYTES_PER_SAMPLE = 4
TURN_DEG = 0.1  # between updates, which is about 7° a second


def run(scratch: Path) -> Findings:
    stepped = _rig(scratch / "stepped", switch="scpi")
    yield (
        "SCPI, full scan: "
        f"{_rates(_timed(stepped.with_settings(acquisition=FULL_SCAN), STEPPED_TRIALS))}",
        None,
    )
    rows = _timed(stepped, STEPPED_TRIALS)
    yield f"SCPI: {_rates(rows)}", bool(np.all(_traffic(rows) <= (22, 18, 1400)))
    for layout, description in (("reference", None), ("single", PLUTO if PLUTO.exists() else None)):
        rig = _rig(scratch / layout, switch="sequencer", layout=layout)
        rows = _timed(rig, TRIALS, description)
        yield f"sequencer, {layout}, acquisitions: {_rates(rows)}", _per_second(rows) >= 25
        yield _accuracy(rows)
        rows = _timed(rig, TRIALS, description, tracks=True)
        yield (
            f"sequencer, {layout}, tracking: {_rates(rows)}",
            _per_second(rows) >= 0.65 * _limit(rows),
        )
        yield _accuracy(rows)


def _rig(folder: Path, **choices: str) -> hil.Rig:
    """Uncalibrated, and so with equal cables and switches that do not leak."""
    mock = {"random_phases": False, "gain_error_db": 0, "snr_db": 0, "isolation_db": None}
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


def _timed(
    rig: hil.Rig, trials: int, description: Path | None = None, tracks: bool = False
) -> list[dict]:
    """A row for each step. A track runs free, so that no time is hidden between its steps."""
    path, rows = rig.path.with_name("emulated.yaml"), []
    turns_deg = TURN_DEG * np.arange(WARM_UP + trials)
    azimuths_deg = turns_deg if tracks else np.random.default_rng(0).uniform(0, 360, len(turns_deg))
    command = [sys.executable, "-m", "benchmarks.rate", path, str(len(turns_deg) * tracks)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with _one_core() as others, hil.Emulator(rig, paced=True, description=description) as emulator:
        emulator.write_rig(path)
        radio, switch = emulator.radio_traffic, emulator.switch_ports[0].traffic
        with subprocess.Popen(command, cwd=ROOT, **pipes) as client:
            os.sched_setaffinity(client.pid, others)
            for azimuth_deg in azimuths_deg:
                emulator.scene.source = source = hil.Direction(azimuth_deg, 60)
                if not tracks:
                    print(file=client.stdin, flush=True)
                row = json.loads(client.stdout.readline())
                rows.append(
                    {
                        "source": source,
                        "traffic": (radio.exchanges, switch.exchanges, switch.bytes),
                        **row,
                    }
                )
    for row in (own for own in rows if "plan" in own):
        plan = [
            DwellPlan(tuple(SignalPath(tuple(e), r) for e, r, _ in paths), n)
            for paths, n in row["plan"]
        ]
        row["bound_rad2"] = crlb_rad2(rig.grid, plan, 2.4e9, row["source"].azimuth_deg, 60, 0)
    return rows[WARM_UP:]


def _client(path: str, updates: int) -> None:
    """In a process of its own: so many updates of a track, or else an acquisition for each line."""
    with hil.Testbed(rig := hil.load_rig(path)) as testbed:
        fixes, started = testbed.track(), time.perf_counter()
        for _ in range(updates) or sys.stdin:
            started = started if updates else time.perf_counter()
            try:
                found = next(fixes).acquisition if updates else testbed.acquire()
            except hil.NoSignalError:
                found = None
            row = {"seconds": (now := time.perf_counter()) - started}
            if found is not None:
                air_s = found.samples / found.radio.sample_rate_hz
                moved_s = (
                    found.samples * rig.wiring.receiver_count * BYTES_PER_SAMPLE / RADIO_BYTES_PER_S
                )
                row |= {
                    "links_s": air_s + moved_s + IIOD_EXCHANGE_S,
                    "direction": [found.bearing.azimuth_deg, found.bearing.polar_deg],
                    "flagged": bool(found.bearing.flags),
                    "plan": [(dwell.paths, dwell.plan.samples) for dwell in found.dwells],
                }
            print(json.dumps(row), flush=True)
            started = now


def _per_second(rows: list[dict]) -> float:
    return sum("direction" in row for row in rows) / sum(row["seconds"] for row in rows)


def _limit(rows: list[dict]) -> float:
    """What the links allow for the samples that were used: air time, transfer and one exchange."""
    return 1.0 / float(np.mean([row["links_s"] for row in rows if "links_s" in row]))


def _traffic(rows: list[dict]) -> np.ndarray:
    return np.subtract(rows[-1]["traffic"], rows[0]["traffic"]) / (len(rows) - 1)


def _rates(rows: list[dict]) -> str:
    radio, switch, serial = _traffic(rows)
    return (
        f"{_per_second(rows):.1f} a second, {_per_second(rows) / _limit(rows):.0%} of the links' "
        f"{_limit(rows):.0f}; each has {radio:.1f} radio exchanges, {switch:.2f} switch exchanges, "
        f"{serial:.0f} serial bytes"
    )


def _accuracy(every: list[dict]) -> tuple[str, bool]:
    rows = [row for row in every if "direction" in row]
    apart_deg = np.array([hil.Direction(*r["direction"]).separation_deg(r["source"]) for r in rows])
    errors_deg = np.array([r["direction"][0] - r["source"].azimuth_deg for r in rows])
    errors_deg, flagged = (
        (errors_deg[apart_deg <= 5] + 180) % 360 - 180,
        np.array([r["flagged"] for r in rows]),
    )
    bound_deg = float(np.degrees(np.mean([row["bound_rad2"] for row in rows]) ** 0.5))
    wrong = int(((apart_deg > 5) & ~flagged).sum())
    text = (
        f"    of {len(every)} at 0 dB, {len(every) - len(rows)} refused, {flagged.sum()} flagged, "
        f"{(apart_deg > 5).sum()} over 5° off ({wrong} unflagged); azimuth error: mean "
        f"{errors_deg.mean():+.3f}°, and about that {errors_deg.std() / bound_deg:.2f} times the "
        "bound"
    )
    return text, bool(wrong == 0 and errors_deg.std() <= 1.2 * bound_deg)


if __name__ == "__main__":
    _client(sys.argv[1], int(sys.argv[2]))
