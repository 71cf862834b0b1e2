"""The two-stage acquisition, on any front end."""

from collections.abc import Sequence
from time import perf_counter

from drivers.dwell import Dwell, DwellPlan, equal_dwells
from drivers.pilot.reading import Reading
from drivers.protocols import FrontEnd
from drivers.support.errors import NoSignalError
from hil.control.acquisition import GUARD, MAIN, PRELIMINARY, Acquisition
from hil.estimation.bearing import Bearing
from hil.estimation.estimator import Estimator
from hil.selection.air_time import SHORT_DWELL_SAMPLES
from hil.selection.planner import Planner

# Stopping early needs a clearer lead than the final estimate, which the main set may not add to.
_EARLY_STOP_NATS = 15.0
_STEPS = (
    "preliminary_selection",
    "preliminary_capture",
    "preliminary_estimate",
    "main_selection",
    "switch",
    "main_capture",
    "main_estimate",
)


class _Stopwatch:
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


class Controller:
    def __init__(self, front_end: FrontEnd, planner: Planner, estimator: Estimator) -> None:
        self.planner = planner
        self.estimator = estimator
        self._front_end = front_end

    def acquire(self) -> Acquisition:
        """Capture the preliminary set, estimate, capture the best set for that, estimate again."""
        watch, settings = _Stopwatch(), self.planner.settings
        dwells, readings, first = self._preliminary_stage(watch)
        samples = settings.main.samples
        if settings.preliminary is not None and settings.preliminary.adaptive:
            samples = settings.total_samples - sum(dwell.samples.shape[1] for dwell in dwells)
        plan = self.planner.design_for(first.azimuth_deg if first else 0.0).plan(samples)
        watch.lap("main_selection")
        main = self._front_end.capture(plan, MAIN)
        watch.lap("main_capture", main)
        bearing = self.estimator.estimate(readings + self.estimator.read(main), near=first)
        return _finish(self.estimator, bearing, first, dwells + main, watch)

    def update(self, main: Sequence[DwellPlan], guard: Sequence[DwellPlan]) -> Acquisition:
        """One estimate from dwells chosen beforehand, searched over the whole sky."""
        watch = _Stopwatch()
        dwells = self._front_end.capture(guard, GUARD) if guard else []
        dwells += self._front_end.capture(main, MAIN)
        watch.lap("main_capture", dwells)
        bearing = self.estimator.estimate(self.estimator.read(dwells))
        return _finish(self.estimator, bearing, None, dwells, watch)

    def _preliminary_stage(
        self, watch: _Stopwatch
    ) -> tuple[list[Dwell], list[Reading], Bearing | None]:
        settings, groups = self.planner.settings.preliminary, self.planner.preliminary
        dwells: list[Dwell] = []
        if settings is None:
            return dwells, [], None
        shortest = SHORT_DWELL_SAMPLES * len(groups)
        spent = 0
        while True:
            # An adaptive stage doubles its length until the peak is beyond doubt.
            samples = max(shortest, spent) if settings.adaptive else settings.samples
            last = spent + samples + shortest > settings.samples
            samples = settings.samples - spent if last else samples
            plan = equal_dwells(groups, samples)
            watch.lap("preliminary_selection")
            taken = self._front_end.capture(plan, PRELIMINARY)
            watch.lap("preliminary_capture", taken)
            dwells, spent = dwells + taken, spent + samples
            readings = self.estimator.read(dwells)
            first = self.estimator.estimate(readings) if last else self._if_decisive(readings)
            watch.lap("preliminary_estimate")
            if first is not None:
                return dwells, readings, first

    def _if_decisive(self, readings: list[Reading]) -> Bearing | None:
        try:
            bearing = self.estimator.estimate(readings, decisive_nats=_EARLY_STOP_NATS)
        except NoSignalError:
            return None
        return None if bearing.on_doubtful_peak else bearing


def review(estimator: Estimator, dwells: Sequence[Dwell]) -> Acquisition:
    """The estimates of an acquisition whose dwells are already taken, worked as they were live."""
    watch = _Stopwatch()
    early = [dwell for dwell in dwells if dwell.stage == PRELIMINARY]
    late = [dwell for dwell in dwells if dwell.stage != PRELIMINARY]
    readings = estimator.read(early) if early else []
    first = estimator.estimate(readings) if early else None
    watch.lap("preliminary_estimate")
    bearing = estimator.estimate(readings + (estimator.read(late) if late else []), near=first)
    return _finish(estimator, bearing, first, dwells, watch)


def _finish(
    estimator: Estimator,
    bearing: Bearing,
    first: Bearing | None,
    dwells: Sequence[Dwell],
    watch: _Stopwatch,
) -> Acquisition:
    watch.lap("main_estimate")
    return Acquisition(
        bearing,
        first,
        tuple(dwells),
        estimator.radio,
        estimator.method,
        estimator.correction,
        watch.totals_ms(),
    )
