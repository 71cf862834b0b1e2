"""The two-stage acquisition, on any front end."""

from collections.abc import Callable, Sequence

from drivers.array.wiring import time_shares
from drivers.capture.protocols import FrontEnd
from drivers.capture.refusal import RefusedError
from drivers.dwell import MAIN, MIN_DWELL_SAMPLES, PRELIMINARY, Dwell, DwellPlan, equal_dwells
from drivers.pilot.detector import Detector
from drivers.pilot.lock import Lock
from drivers.support.errors import NoSignalError
from hil.control.acquisition import GUARD, Acquisition
from hil.control.identity import Identity
from hil.control.run import Run
from hil.estimation.bearing import Bearing
from hil.estimation.estimator import Estimator
from hil.selection.air_time import SHORT_DWELL_SAMPLES
from hil.selection.planner import Planner

# Stopping early needs a clearer lead than the final estimate, which the main set may not add to.
_EARLY_STOP_LOG_RATIO = 15.0


class Controller:
    """There is an estimator for each pilot. `identity` keeps their locks between acquisitions."""

    def __init__(
        self,
        front_end: FrontEnd,
        planner: Planner,
        estimators: Sequence[Estimator],
        identity: Identity | None = None,
    ) -> None:
        self.planner = planner
        self.estimators = estimators
        self.estimator = estimator = estimators[0]
        self._front_end = front_end
        self._identity = identity or Identity()
        self._carriers: list[float | None] = [None]
        if planner.settings.hops is not None:
            self._carriers = [*planner.settings.carriers_hz(estimator.radio.carrier_hz)]

    def acquire(self) -> Acquisition:
        """Capture the preliminary set, estimate, capture the best set for that, estimate again."""

        def work(run: Run) -> Acquisition:
            settings = self.planner.settings
            firsts, spent = self._preliminary_stage(run)
            samples = settings.main.samples
            if settings.preliminary is not None and settings.preliminary.adaptive:
                samples = settings.total_samples - spent
            design = self.planner.design_for_all([first for first in firsts if first])
            # The other carriers have had no preliminary stage, so they take its dwells as guards.
            guards = [group for group in self.planner.preliminary if group not in design.groups]
            carriers = self._sweep()
            dwells = len(carriers) * (len(design.groups) + len(guards)) - len(guards)
            each = samples // dwells
            for index, own in enumerate(
                _shares(samples - each * len(guards) * (len(carriers) - 1), len(carriers))
            ):
                if index:
                    run.take([DwellPlan(group, each, carriers[index]) for group in guards], GUARD)
                run.take(_on(carriers[index], design.plan(own)), MAIN)
            return run.finish(firsts)

        return self._run(work)

    def measure(
        self, plan: Sequence[DwellPlan], stage: str, guards: Sequence[DwellPlan] = ()
    ) -> Acquisition:
        """One estimate from dwells chosen beforehand, whose samples the hops share."""

        def work(run: Run) -> Acquisition:
            carriers, whole = self._sweep(), [*guards, *plan]
            for index, carrier_hz in enumerate(carriers):
                lengths = (_shares(step.samples, len(carriers))[index] for step in whole)
                steps = (
                    DwellPlan(s.paths, max(n, MIN_DWELL_SAMPLES), carrier_hz)
                    for s, n in zip(whole, lengths, strict=True)
                )
                run.take(list(steps), stage, {s.paths for s in guards} - {s.paths for s in plan})
            return run.finish()

        return self._run(work)

    def _sweep(self) -> list[float | None]:
        """The hops in order. The next sweep starts where this one ends, which saves a retune."""
        carriers, self._carriers = self._carriers, self._carriers[::-1]
        return carriers

    def _run(self, work: Callable[[Run], Acquisition]) -> Acquisition:
        def attempt(locks: Sequence[Lock]) -> tuple[Acquisition, Detector]:
            run = Run(self.estimators, locks, self._front_end, self.planner.settings.max_repeats)
            try:
                return work(run), run.detector
            except RefusedError:
                raise
            except NoSignalError as error:
                raise RefusedError(str(error), run.dwells, run.detector.locks) from error

        return self._identity.confirmed(attempt)

    def _preliminary_stage(self, run: Run) -> tuple[list[Bearing | None], int]:
        """The first estimates, and how many samples of the budget they took."""
        settings, groups = self.planner.settings.preliminary, self.planner.preliminary
        if settings is None:
            return [], 0
        shortest = SHORT_DWELL_SAMPLES * sum(map(time_shares, groups))
        spent = 0
        while True:
            # An adaptive stage doubles its length until the peak is beyond doubt.
            samples = max(shortest, spent) if settings.adaptive else settings.samples
            last = spent + samples + shortest > settings.samples
            samples = settings.samples - spent if last else samples
            run.take(_on(self._carriers[0], equal_dwells(groups, samples)), PRELIMINARY)
            spent += samples
            heard = zip(self.estimators, run.detector.detections(), strict=True)
            done = last or all(
                own.is_decisive(detection, _EARLY_STOP_LOG_RATIO) for own, detection in heard
            )
            firsts = run.bearings() if done else []
            run.watch.lap("preliminary_estimate")
            if firsts:
                return firsts, spent


def _shares(total: int, count: int) -> list[int]:
    return [total // count + (index < total % count) for index in range(count)]


def _on(carrier_hz: float | None, plan: Sequence[DwellPlan]) -> list[DwellPlan]:
    return [DwellPlan(step.paths, step.samples, carrier_hz) for step in plan]


def review(
    estimators: Sequence[Estimator], dwells: Sequence[Dwell], locks: Sequence[Lock] = ()
) -> Acquisition:
    """The estimates of an acquisition whose dwells are already taken, worked as they were live."""
    run = Run(estimators, locks)
    run.detector.add([dwell for dwell in dwells if dwell.stage == PRELIMINARY])
    firsts = run.bearings() if run.dwells else []
    run.watch.lap("preliminary_estimate")
    run.detector.add([dwell for dwell in dwells if dwell.stage != PRELIMINARY])
    return run.finish(firsts)
