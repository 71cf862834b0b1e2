"""One acquisition under way: its dwells so far, the repeats that it may still take, its times."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import groupby, zip_longest
from time import perf_counter

from drivers.array.wiring import PathGroup
from drivers.capture.protocols import FrontEnd
from drivers.dwell import MAIN, PRELIMINARY, TRACK, Dwell, DwellPlan
from drivers.pilot.detector import Detector
from drivers.pilot.lock import Lock
from drivers.support.errors import NoSignalError, OutOfSamplesError
from drivers.support.trace import TRACE
from hil.control.acquisition import GUARD, Acquisition
from hil.estimation.bearing import Bearing
from hil.estimation.estimator import Estimator

# Silence may be the pause between packets, but is more often a source that is off.
_SILENT_SHARE = 4  # so it gets this part of the repeats
_STEPS = (
    "preliminary_selection",
    "preliminary_capture",
    "preliminary_estimate",
    "main_selection",
    "switch",
    "main_capture",
    "main_estimate",
)


class Stopwatch:
    def __init__(self) -> None:
        self._steps_ms = dict.fromkeys(_STEPS, 0.0)
        self._last = perf_counter()

    def lap(self, step: str, dwells: Sequence[Dwell] = ()) -> None:
        """Book the time since the last lap, with the dwells' switching kept apart."""
        now, switching_s = perf_counter(), sum(dwell.switching_s for dwell in dwells)
        self._steps_ms[step] += 1e3 * (now - self._last - switching_s)
        self._steps_ms["switch"] += 1e3 * switching_s
        self._last = now

    def totals_ms(self) -> dict[str, float]:
        return {**self._steps_ms, "total": sum(self._steps_ms.values())}


def detector_for(estimators: Sequence[Estimator], locks: Sequence[Lock] = ()) -> Detector:
    return Detector([own.pilot for own in estimators], estimators[0].radio, locks)


class Run:
    """There is an estimator and a lock for each pilot, and one detector for them all."""

    def __init__(
        self,
        estimators: Sequence[Estimator],
        locks: Sequence[Lock],
        front_end: FrontEnd | None = None,
        max_repeats: int = 0,
    ) -> None:
        self.detector = detector_for(estimators, locks)
        self.dwells = self.detector.dwells
        self.watch = Stopwatch()
        self._estimators = estimators
        self._front_end = front_end
        self._max_repeats = max_repeats
        self._repeats = 0

    def take(
        self, plan: Sequence[DwellPlan], stage: str, guards: Collection[PathGroup] = ()
    ) -> None:
        """A track's dwells are filed as its `guards` or its main set."""
        if plan and self._front_end is not None:
            step = PRELIMINARY if stage == PRELIMINARY else MAIN
            self.watch.lap(f"{step}_selection")
            taken = self._front_end.capture(plan, stage)
            if stage == TRACK:
                taken = [replace(d, stage=GUARD if d.paths in guards else MAIN) for d in taken]
            self.detector.add(taken)
            self.watch.lap(f"{step}_capture", taken)

    def bearings(self) -> list[Bearing | None]:
        """None for a pilot that is absent. If all are, the first one's reason is raised."""
        self._mend()
        found: list[Bearing | None] = []
        reasons = []
        for estimator, detection in zip(self._estimators, self.detector.detections(), strict=True):
            try:
                found.append(estimator.estimate(detection))
            except NoSignalError as error:
                found.append(None)
                reasons.append(error)
        if not any(found):
            raise reasons[0]
        return found

    def _mend(self) -> None:
        """Repeat what a burst spoiled or a pilot missed."""
        while again := self._worth_repeating():
            TRACE.debug(
                "retry: %d dwells again, which the pilot missed or a burst spoiled", len(again)
            )
            self.watch.lap(
                f"{PRELIMINARY if self.dwells[-1].stage == PRELIMINARY else MAIN}_estimate"
            )
            try:
                for stage, dwells in groupby(again, lambda dwell: dwell.stage):
                    plan = [dwell.plan for dwell in dwells]
                    self.take(plan, stage)
                    self._repeats += len(plan)
            except OutOfSamplesError:
                break

    def finish(self, firsts: Sequence[Bearing | None] = ()) -> Acquisition:
        bearings = self.bearings()
        self.watch.lap("main_estimate")
        found = {
            estimator.name: None
            if bearing is None
            else Acquisition(
                bearing,
                first,
                tuple(self.dwells),
                estimator.radio,
                estimator.method,
                estimator.correction,
                self.watch.totals_ms(),
                repeats=self._repeats,
                memory=lock,
                pilot=estimator.name,
                range_m=estimator.range_m,
                locks=self.detector.locks,
            )
            for estimator, lock, bearing, first in zip_longest(
                self._estimators, self.detector.locks, bearings, firsts
            )
        }
        users = {name: own for name, own in found.items() if name is not None}
        return replace(next(filter(None, found.values())), users=users)

    def _worth_repeating(self) -> list[Dwell]:
        """Only dwells of the stage under way, so that a replay finds the same first estimate."""
        detections, early = self.detector.detections(), self.dwells[-1].stage == PRELIMINARY
        gaps = dict.fromkeys(index for detection in detections for index in detection.gaps)
        budget, wanted = self._max_repeats, [self.dwells[index] for index in gaps]
        if all(detection.silent for detection in detections):
            states = {(dwell.stage, dwell.paths, dwell.carrier_hz): dwell for dwell in self.dwells}
            budget, wanted = budget // _SILENT_SHARE, list(states.values())
        wanted = [dwell for dwell in wanted if (dwell.stage == PRELIMINARY) == early]
        here_hz = self.dwells[-1].carrier_hz or 0.0  # the nearest first, to retune least
        wanted.sort(key=lambda dwell: abs((dwell.carrier_hz or 0.0) - here_hz))
        return wanted[: max(0, budget - self._repeats)]
