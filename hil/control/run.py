"""One acquisition under way: its dwells so far, the repeats that it may still take, its times."""

from collections.abc import Sequence
from itertools import groupby
from time import perf_counter

from drivers.dwell import MAIN, PRELIMINARY, Dwell, DwellPlan
from drivers.pilot.hearing import Hearing, Memory
from drivers.protocols import FrontEnd
from drivers.support.errors import OutOfSamplesError
from hil.control.acquisition import Acquisition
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


class Run:
    def __init__(
        self,
        estimator: Estimator,
        memory: Memory,
        front_end: FrontEnd | None = None,
        max_repeats: int = 0,
    ) -> None:
        self.dwells: list[Dwell] = []
        self.watch = Stopwatch()
        self._estimator = estimator
        self._memory = memory
        self._front_end = front_end
        self._max_repeats = max_repeats
        self._repeats = 0
        self._hearing: Hearing | None = None

    def take(self, plan: Sequence[DwellPlan], stage: str) -> None:
        if plan and self._front_end is not None:
            step = PRELIMINARY if stage == PRELIMINARY else MAIN
            self.watch.lap(f"{step}_selection")
            self.add(taken := self._front_end.capture(plan, stage))
            self.watch.lap(f"{step}_capture", taken)

    def add(self, dwells: Sequence[Dwell]) -> None:
        self.dwells += dwells
        self._hearing = None

    def hearing(self) -> Hearing:
        """Of all dwells together, since each says something of what the others hold."""
        if self._hearing is None:
            self._hearing = self._estimator.hear(self.dwells, self._memory)
        return self._hearing

    def mended(self) -> Hearing:
        """The hearing, after repeating what a burst spoiled or the pilot missed."""
        while again := self._worth_repeating():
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
        return self.hearing()

    def finish(self, first: Bearing | None) -> Acquisition:
        estimator = self._estimator
        bearing = estimator.estimate(self.mended())
        self.watch.lap("main_estimate")
        return Acquisition(
            bearing,
            first,
            tuple(self.dwells),
            estimator.radio,
            estimator.method,
            estimator.correction,
            self.watch.totals_ms(),
            repeats=self._repeats,
            memory=self._memory,
        )

    def _worth_repeating(self) -> list[Dwell]:
        """Only dwells of the stage under way, so that a replay finds the same first estimate."""
        hearing, early = self.hearing(), self.dwells[-1].stage == PRELIMINARY
        budget, wanted = self._max_repeats, [self.dwells[index] for index in hearing.gaps]
        if hearing.silent:
            states = {(dwell.stage, dwell.paths, dwell.carrier_hz): dwell for dwell in self.dwells}
            budget, wanted = budget // _SILENT_SHARE, list(states.values())
        wanted = [dwell for dwell in wanted if (dwell.stage == PRELIMINARY) == early]
        here_hz = self.dwells[-1].carrier_hz or 0.0  # the nearest first, to retune least
        wanted.sort(key=lambda dwell: abs((dwell.carrier_hz or 0.0) - here_hz))
        return wanted[: max(0, budget - self._repeats)]
