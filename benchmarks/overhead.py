"""A whole mock acquisition, beside the released code taken from this clone's history."""

import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np

import hil
from benchmarks.common import Findings
from benchmarks.release import RELEASE, ROOT, released_tree

ROUNDS = 60
# For each line that it is sent, it answers with the median time of 20 acquisitions.
TIMER = """
import statistics, sys, time
import hil
with hil.Testbed(hil.load_rig(sys.argv[1])) as testbed:
    for line in sys.stdin:
        seconds = []
        for step in range(20):
            testbed.scene.source = hil.Direction(float(line) + 18 * step, 60)
            started = time.perf_counter()
            testbed.acquire()
            seconds.append(time.perf_counter() - started)
        print(statistics.median(seconds), flush=True)
"""


def run(scratch: Path) -> Findings:
    if (released := released_tree(scratch)) is None:
        yield f"skipped: this clone does not hold {RELEASE}", None
        return
    command = [sys.executable, "-c", TIMER, hil.init_rig(scratch / "overhead", radio="mock")[0]]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with ExitStack() as running:
        timers = [
            running.enter_context(subprocess.Popen(command, cwd=tree, **pipes))
            for tree in (released, ROOT)
        ]
        # They take turns, so a slow spell falls on both alike.
        then_s, now_s = np.transpose([[_time(t, n) for t in timers] for n in range(ROUNDS)])
    ratio = float(np.median(now_s / then_s))
    text = (
        f"5 then 13 of 49: {1e3 * np.median(now_s):.2f} ms, {ratio:.2f} times the release's "
        f"{1e3 * np.median(then_s):.2f} ms (target 1.15)"
    )
    yield text, ratio <= 1.15


def _time(timer: subprocess.Popen, azimuth_deg: int) -> float:
    print(azimuth_deg, file=timer.stdin, flush=True)
    return float(timer.stdout.readline())
