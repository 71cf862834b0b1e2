"""What the measuring thread and the page's server share. Neither ever waits for the other."""

import math
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import cycle
from pathlib import Path
from typing import Any

from drivers.array.geometry import Direction
from drivers.dwell import Dwell
from drivers.support.errors import HardwareError, InputError, NoSignalError
from hil.bench.playback import estimate_recording
from hil.bench.testbed import Testbed
from hil.control.acquisition import Acquisition
from hil.control.tracking import Fix
from hil.rig.rig import Rig

KEPT_RESULTS = 600
_SIMULATED_STEP_S = 0.05  # the mock would otherwise take a whole core
_RECORDING_STEP_S = 1.0
_PAUSED_STEP_S = 0.05
_FAULT_PAUSE_S = 0.5


class Feed:
    """`results` has the newest fixes as JSON, each with a rising `number`.

    `dwells` are the newest samples, with or without a pilot. `fault` is why a device is not
    working.
    """

    def __init__(self, rig: Rig, folder: Path | None, is_movable: bool) -> None:
        self.rig = rig
        self.folder = folder
        self.is_movable = is_movable
        self.results: deque[dict[str, Any]] = deque(maxlen=KEPT_RESULTS)
        self.latest: Acquisition | None = None
        self.paused = self.recording = False
        self.dwells: Sequence[Dwell] = ()
        self.message = self.fault = ""
        self.wanted_source: Direction | None = None
        self._started = time.monotonic()

    def since(self, number: int) -> list[dict[str, Any]]:
        return [result for result in self.results.copy() if result["number"] > number]

    def publish(self, fix: Fix, **extra: object) -> None:
        number = self.results[-1]["number"] + 1 if self.results else 1
        times = {"number": number, "time_s": time.monotonic() - self._started}
        self.results.append({**fix.to_json(), **extra, **times})
        if fix.acquisition is not None and (
            self.latest is None or fix.acquisition.dwells[0] is not self.latest.dwells[0]
        ):
            self.latest, self.dwells = fix.acquisition, fix.acquisition.dwells


def follow(testbed: Testbed, feed: Feed) -> Iterator[None]:
    """Track without end, and hand back control after each step."""
    fixes = testbed.track(math.inf)
    while True:
        if testbed.scene is not None:
            testbed.scene.source = feed.wanted_source or testbed.scene.source
        if not feed.paused:
            try:
                _step(testbed, feed, fixes)
                feed.fault = ""
            except HardwareError as error:  # the next step reconnects
                feed.fault, fixes = str(error), testbed.track(math.inf)
                time.sleep(_FAULT_PAUSE_S)
        time.sleep(_PAUSED_STEP_S if feed.paused else _SIMULATED_STEP_S * feed.is_movable)
        yield


def _step(testbed: Testbed, feed: Feed, fixes: Iterator[Fix]) -> None:
    step = [next(fixes) for _ in feed.rig.settings.every_pilot]
    heard = next((fix.acquisition for fix in step if fix.acquisition), None)
    extra = _recorded(testbed, feed, heard)
    for fix in step:
        feed.publish(fix, **extra)
    if heard is None:
        feed.dwells = testbed.listen()


def _recorded(testbed: Testbed, feed: Feed, acquisition: Acquisition | None) -> dict[str, str]:
    if not feed.recording or acquisition is None or feed.folder is None:
        return {}
    try:
        return {"recording": str(testbed.record(acquisition, feed.folder))}
    except InputError as error:  # a full disk ends the recording, and not the measurement
        feed.recording, feed.message = False, str(error)
        return {}


def play(paths: Sequence[Path], feed: Feed) -> Iterator[None]:
    """Recordings, round and round."""
    files, due = cycle(paths), 0.0
    while True:
        if not feed.paused and time.monotonic() >= due:
            path, due = next(files), time.monotonic() + _RECORDING_STEP_S
            found: dict[str | None, Acquisition | None] = {None: None}
            with suppress(NoSignalError):
                found = dict(estimate_recording(feed.rig, path).each())
            for name, own in found.items():
                feed.publish(
                    Fix("acquired" if own else "lost", own, pilot=name), recording=str(path)
                )
        time.sleep(_PAUSED_STEP_S)
        yield
