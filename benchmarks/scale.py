"""A 33x33 array with 100 selected, and ten times the samples."""

import subprocess
import sys
import timeit
from functools import partial
from pathlib import Path
from time import perf_counter

import numpy as np

import hil
from benchmarks.common import Findings
from hil.control.controller import review
from hil.estimation.estimator import Estimator
from hil.experiments.simulation import mock_rig


def run(scratch: Path) -> Findings:
    for layout, method in (
        ("reference", "greedy"),
        ("reference", "optimal"),
        ("matrix", "optimal"),
        ("banks", "greedy"),
        ("direct", "greedy"),
    ):
        path = mock_rig(scratch, (33, 33), layout).path
        path.write_text(
            path.read_text()
            .replace("count: 13", "count: 100")
            .replace("method: greedy", f"method: {method}")
        )
        (first_s, peak_mb), (again_s, _) = (_cold_run(path) for _ in range(2))
        text = (
            f"33x33, {layout}, {method}: first bearing after {first_s:.1f} s in {peak_mb:.0f} MB; "
            f"cached, {again_s:.1f} s"
        )
        yield text, first_s < 30 and peak_mb < 1000
    rig, positions_m = mock_rig(scratch), np.array(hil.select(7, 13, 30).elements) * 0.06
    from_dwells, from_arrays = [], []
    for scale in (1, 10, 100):
        stages = {"preliminary": {"samples": 2048 * scale}, "main": {"samples": 8192 * scale}}
        with hil.Testbed(rig.with_settings(acquisition=stages)) as testbed:
            found = testbed.acquire()
        estimator = Estimator(rig.grid, rig.settings.pilot, found.radio)
        from_dwells.append(partial(review, [estimator], found.dwells))
        iq = np.random.default_rng(0).standard_normal((14, 2048 * scale)).view(complex)
        from_arrays.append(partial(hil.estimate_direction, iq[1:] + iq[0], positions_m, 2.4e9))
    # The sizes take turns, so a slow spell falls on all alike.
    acquire_s, estimate_s = (
        np.median(
            [[min(timeit.repeat(job, number=1, repeat=2)) for job in jobs] for _ in range(15)],
            axis=0,
        )
        for jobs in (from_dwells, from_arrays)
    )
    for name, times, base in (
        ("an acquisition's estimates", acquire_s, 10_240),
        ("estimate_direction", estimate_s, 1024),
    ):
        first, second = times[1] / times[0], times[2] / times[1]
        text = (
            f"{name}: from {base} samples, ten times as many take {first:.1f} times as long; ten "
            f"times again, {second:.1f}"
        )
        yield text, bool(max(first, second) <= 12)


def _cold_run(path: Path) -> tuple[float, float]:
    """Seconds and peak megabytes, from the child itself: rusage would count this process too."""
    script = (
        "import hil, sys\n"
        "with hil.Testbed(hil.load_rig(sys.argv[1])) as testbed: testbed.acquire()\n"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    started = perf_counter()
    peak_kb = subprocess.check_output([sys.executable, "-c", script, path], timeout=600)
    return perf_counter() - started, int(peak_kb) / 1024
