"""Acquisitions through the real drivers, with the emulator failing at random."""

import gc
import json
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import psutil
import yaml

import hil
from benchmarks.common import Findings
from drivers.emulators.faults import FAULTS, RADIO_FAULTS

ACQUISITIONS = 1000
WARM_UP = 300
UNKEPT_SAMPLES = 16_384  # too long a buffer for the driver to keep open
QUICK = {"settle_ms": 0, "timeout_s": 0.2}
RIGS = {
    "one controller": {"switch": QUICK},
    "two controllers": {
        "switch": None,
        "switches": [
            {"driver": "scpi", "port": "first", **QUICK},
            {"driver": "jfw", "port": "second", "channel_offset": 1000, **QUICK},
        ],
    },
    "sequencer": {"init": {"switch": "sequencer"}, "switch": {"timeout_s": 0.2}},
    "one receiver": {"init": {"layout": "single"}, "switch": {"timeout_s": 0.2}},
}
# An acquisition has about 20 radio commands, 16 captures, 16 switch replies and 30 relay moves.
CHANCES = {
    "radio_short": 6e-4,
    "radio_empty": 6e-4,
    "switch_disobedient": 4e-4,
    "switch_lying": 1e-3,
}
# A sequencer has about half of those commands, and an eighth of the rest.
SEQUENCED_OFTENER = dict.fromkeys(FAULTS, 8) | dict.fromkeys(RADIO_FAULTS, 2)


def run(scratch: Path) -> Findings:
    for name, sections in RIGS.items():
        for text, met in _soaked(_rig_file(scratch / name, sections)):
            yield f"{name}: {text}", met


def _rig_file(folder: Path, sections: dict) -> Path:
    sections = dict(sections)
    path = hil.init_rig(folder, **sections.pop("init", {}))[0]
    if "switches" in sections:  # switches 4 to 7 go to the second controller
        table = path.with_name("wiring.csv")
        table.write_text(re.sub(r"\b([4-7]0\d)\b", r"1\1", table.read_text()))
    rig = hil.load_rig(path).with_settings(
        calibration="none",
        mock={"random_phases": False},
        radio={"timeout_s": 0.3},
        transmitter={"gain_db": -20},
        **sections,
    )
    path.write_text(yaml.safe_dump(rig.settings.model_dump(mode="json", exclude_unset=True)))
    return path


def _soaked(path: Path) -> Findings:
    # In its own process, so that only the drivers' memory and descriptors are counted.
    command = [
        sys.executable,
        "-m",
        "hil",
        "emulate",
        path,
        "--json",
        "-o",
        path.with_name("e.yaml"),
        "--duration",
        "3600",
    ]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, text=True, **pipes) as emulator:

        def tell(order: str) -> None:
            print(order, file=emulator.stdin, flush=True)
            emulator.stderr.readline()

        try:
            yield from _soak(hil.load_rig(json.loads(emulator.stdout.readline())["rig"]), tell)
        finally:
            emulator.terminate()


def _settle(testbed: hil.Testbed) -> None:
    """Connected and with no buffer open, whatever the last acquisition ended in.

    A reconnect leaves a buffer open until the next long capture, and that takes two descriptors.
    """
    connection = testbed.connection
    connection.retrying(lambda: connection.front_end.radio.capture(UNKEPT_SAMPLES))


def _soak(rig: hil.Rig, tell) -> Findings:
    counts, usage, random = Counter(), [], np.random.default_rng(0)
    with hil.Testbed(rig) as testbed:
        oftener = SEQUENCED_OFTENER if rig.settings.controllers[0].sequencing else {}
        fixes, source = testbed.track(), hil.Direction(0, 60)
        for fault in FAULTS:
            tell(f"fault {fault}:{oftener.get(fault, 1) * CHANCES.get(fault, 5e-4)}")
        for number in range(1, ACQUISITIONS + 1):
            # A sequencer tracks in every other hundred, with the source moving a degree a step.
            tracks = bool(oftener) and number // 100 % 2 == 1 and number % 100 > 0
            source = (
                hil.Direction(source.azimuth_deg + 1, source.polar_deg)
                if tracks
                else hil.Direction(random.uniform(0, 360), random.uniform(20, 70))
            )
            tell(f"source {source.azimuth_deg},{source.polar_deg}")
            try:
                found = next(fixes).acquisition if tracks else testbed.acquire()
            except (hil.HardwareError, hil.NoSignalError):
                found = None
            if found is None or not tracks:
                fixes = testbed.track()
            if found is None:
                counts["ended in an error"] += 1
            else:
                error_deg = found.bearing.direction.separation_deg(source)
                counts["reconnects"] += found.reconnects
                counts["flagged"] += bool(found.bearing.flags)
                counts["over 5° off and flagged"] += error_deg > 5 and bool(found.bearing.flags)
                counts["over 5° off and unflagged"] += error_deg > 5 and not found.bearing.flags
            if number in (WARM_UP, ACQUISITIONS):
                _settle(testbed)
                gc.collect()
                usage.append((psutil.Process().memory_info().rss, psutil.Process().num_fds()))
        tell("clear")
    text = f"{ACQUISITIONS} acquisitions: " + ", ".join(
        f"{count} {name}" for name, count in counts.items()
    )
    yield text, counts["over 5° off and unflagged"] == 0 and counts["reconnects"] > 0
    (rss_before, open_before), (rss_after, open_after) = usage
    text = (
        f"from acquisition {WARM_UP} to the last: memory times {rss_after / rss_before:.3f}, "
        f"descriptors {open_before} to {open_after}"
    )
    yield text, rss_after / rss_before < 1.02 and open_after <= open_before
