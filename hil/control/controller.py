"""The two-stage acquisition, on any front end."""

from collections.abc import Callable, Sequence

from drivers.dwell import Dwell, DwellPlan, equal_dwells
from drivers.pilot.hearing import Hearing, Memory
from drivers.protocols import FrontEnd
from drivers.support.errors import NoSignalError
from hil.control.acquisition import MAIN, PRELIMINARY, Acquisition
from hil.control.identity import Identity
from hil.control.run import Run
from hil.estimation.bearing import Bearing
from hil.estimation.estimator import Estimator
from hil.selection.air_time import SHORT_DWELL_SAMPLES
from hil.selection.planner import Planner

# Stopping early needs a clearer lead than the final estimate, which the main set may not add to.
_EARLY_STOP_NATS = 15.0


class Controller:
    """`identity` carries what is known of the pilot from one acquisition to the next."""

    def __init__(
        self,
        front_end: FrontEnd,
        planner: Planner,
        estimator: Estimator,
        identity: Identity | None = None,
    ) -> None:
        self.planner = planner
        self.estimator = estimator
        self._front_end = front_end
        self._identity = identity or Identity()

    def acquire(self) -> Acquisition:
        """Capture the preliminary set, estimate, capture the best set for that, estimate again."""

        def work(run: Run) -> Acquisition:
            settings = self.planner.settings
            first, spent = self._preliminary_stage(run)
            samples = settings.main.samples
            if settings.preliminary is not None and settings.preliminary.adaptive:
                samples = settings.total_samples - spent
            plan = self.planner.design_for(first.azimuth_deg if first else 0.0).plan(samples)
            run.take(plan, MAIN)
            return run.finish(first)

        return self._run(work)

    def measure(self, *stages: tuple[Sequence[DwellPlan], str]) -> Acquisition:
        """One estimate from dwells chosen beforehand, searched over the whole sky."""

        def work(run: Run) -> Acquisition:
            for plan, stage in stages:
                run.take(plan, stage)
            return run.finish(None)

        return self._run(work)

    def _run(self, work: Callable[[Run], Acquisition]) -> Acquisition:
        def attempt(memory: Memory) -> tuple[Acquisition, Hearing, Sequence[Dwell]]:
            run = Run(self.estimator, memory, self._front_end, self.planner.settings.max_repeats)
            return work(run), run.hearing(), run.dwells

        return self._identity.confirmed(attempt, self.estimator.hear)

    def _preliminary_stage(self, run: Run) -> tuple[Bearing | None, int]:
        """The first estimate, and how many samples of the budget it took."""
        settings, groups = self.planner.settings.preliminary, self.planner.preliminary
        if settings is None:
            return None, 0
        shortest = SHORT_DWELL_SAMPLES * len(groups)
        spent = 0
        while True:
            # An adaptive stage doubles its length until the peak is beyond doubt.
            samples = max(shortest, spent) if settings.adaptive else settings.samples
            last = spent + samples + shortest > settings.samples
            samples = settings.samples - spent if last else samples
            run.take(equal_dwells(groups, samples), PRELIMINARY)
            spent += samples
            first = self.estimator.estimate(run.mended()) if last else self._if_decisive(run)
            run.watch.lap("preliminary_estimate")
            if first is not None:
                return first, spent

    def _if_decisive(self, run: Run) -> Bearing | None:
        try:
            bearing = self.estimator.estimate(run.hearing(), decisive_nats=_EARLY_STOP_NATS)
        except NoSignalError:
            return None
        return None if bearing.on_doubtful_peak or run.hearing().gaps else bearing


def review(
    estimator: Estimator, dwells: Sequence[Dwell], memory: Memory | None = None
) -> Acquisition:
    """The estimates of an acquisition whose dwells are already taken, worked as they were live."""
    run = Run(estimator, memory or Memory())
    first = None
    run.add([dwell for dwell in dwells if dwell.stage == PRELIMINARY])
    if run.dwells:
        first = estimator.estimate(run.hearing())
    run.watch.lap("preliminary_estimate")
    run.add([dwell for dwell in dwells if dwell.stage != PRELIMINARY])
    return run.finish(first)
