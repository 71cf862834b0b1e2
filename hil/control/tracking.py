"""Follow a source, with the last bearing in place of the preliminary stage."""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from drivers.array.geometry import Direction
from drivers.array.wiring import PathGroup
from drivers.dwell import TRACK, DwellPlan
from drivers.support.errors import NoSignalError
from drivers.support.numpy_types import Floats
from hil.control.acquisition import Acquisition, absent_json
from hil.control.controller import Controller
from hil.selection.false_peaks import false_peak
from hil.selection.planner import Design, Planner

State = Literal["acquired", "tracking", "reacquired", "lost"]
WORTHWHILE_GAIN = 1.03  # change the set only for a bound this much lower
GUARDED_PEAK_LIMIT = 0.9
_JUMP_COSINES = 0.1  # about 6°
_POSITION_GAIN, _VELOCITY_GAIN = 0.5, 0.15


@dataclass(frozen=True)
class Fix:
    """One step of a track. A lost fix has no acquisition; if no pilot was heard, a `refusal`."""

    state: State
    acquisition: Acquisition | None = None
    smoothed: Direction | None = None
    pilot: str | None = None
    refusal: NoSignalError | None = None

    def to_json(self) -> dict[str, Any]:
        """As `--json` prints it."""
        result = self.acquisition.to_json() if self.acquisition else absent_json(self.pilot)
        return {
            "state": self.state,
            **result,
            "smoothed": self.smoothed and self.smoothed.to_json(),
        }


class Tracker:
    """A main set alone cannot tell a direction from its aliases, and would miss a jump onto one.

    Each update therefore adds the fewest preliminary dwells that break the set's aliases, and
    searches the whole sky. Smoothing is done in direction cosines, which have no seam at 0/360.
    """

    def __init__(self) -> None:
        self._position: Floats | None = None
        self._velocity: Floats = np.zeros(2)
        self._planner: Planner | None = None
        self._design: Design | None = None
        self._guard: list[DwellPlan] = []
        self._has_locked = False

    def step(self, controller: Controller) -> Fix:
        try:
            if self._position is not None and (fix := self._follow(controller, self._position)):
                return fix
            return self._lock(controller.acquire())
        except NoSignalError as error:
            return replace(self.observe(None), refusal=error)

    def observe(self, acquisition: Acquisition | None) -> Fix:
        """A step from an acquisition that was made for several users."""
        if acquisition is None:
            self._position = None
            return Fix("lost")
        return self._smoothed(acquisition) or self._lock(acquisition)

    def _lock(self, acquisition: Acquisition) -> Fix:
        state: State = "reacquired" if self._has_locked else "acquired"
        bearing, self._has_locked = acquisition.bearing, True
        point = np.array(bearing.direction.unit_vector[:2])
        self._position = None if bearing.on_doubtful_peak else point
        self._velocity = np.zeros(2)
        return Fix(state, acquisition, bearing.direction)

    def _follow(self, controller: Controller, position: Floats) -> Fix | None:
        """None when the update cannot be trusted, so that both stages must run."""
        predicted = position + self._velocity
        design = self._choose(controller.planner, Direction.from_cosines(*predicted).azimuth_deg)
        main = design.plan(controller.planner.settings.main.samples)
        return self._smoothed(controller.measure(main, TRACK, self._guard))

    def _smoothed(self, acquisition: Acquisition) -> Fix | None:
        if self._position is None:
            return None
        bearing, predicted = acquisition.bearing, self._position + self._velocity
        surprise = np.array(bearing.direction.unit_vector[:2]) - predicted
        distance = math.hypot(*surprise)
        if bearing.on_doubtful_peak or distance > _JUMP_COSINES + 6.0 * bearing.cosine_sigma:
            return None
        # Smoothing must not leave the track further behind than the error bar allows.
        gain = max(_POSITION_GAIN, 1.0 - 3.0 * bearing.cosine_sigma / max(distance, 1e-12))
        self._position = predicted + gain * surprise
        self._velocity = self._velocity + _VELOCITY_GAIN * surprise
        smoothed = Direction.from_cosines(*self._position)
        if bearing.polar_known:
            smoothed = replace(smoothed, polar_deg=bearing.polar_deg)
        return Fix("tracking", acquisition, smoothed)

    def _choose(self, planner: Planner, azimuth_deg: float) -> Design:
        best, current = planner.design_for(azimuth_deg), self._design
        if current is not None and planner is self._planner:
            limit = WORTHWHILE_GAIN * planner.cost_of(best, azimuth_deg)
            if planner.cost_of(current, azimuth_deg) <= limit:
                return current
        self._planner, self._design, self._guard = planner, best, _guard_for(planner, best)
        return best


Trackers = Mapping[str | None, Tracker]


def step_all(before: Trackers, controller: Controller) -> tuple[Trackers, list[Fix]]:
    """A fix for each pilot. Several take both stages every time, so that any may come or go.

    The trackers are new ones, so that nothing is kept from a step that proves faulty.
    """
    names = [estimator.name for estimator in controller.estimators]
    trackers = {name: copy(before.get(name, Tracker())) for name in names}
    if len(names) == 1:
        return trackers, [replace(trackers[names[0]].step(controller), pilot=names[0])]
    try:
        found, refusal = controller.acquire().each(), None
    except NoSignalError as error:
        found, refusal = {}, error
    fixes = [replace(trackers[n].observe(found.get(n)), pilot=n, refusal=refusal) for n in names]
    return trackers, fixes


def _guard_for(planner: Planner, design: Design) -> list[DwellPlan]:
    settings = planner.settings.preliminary
    if settings is None:
        return []
    samples = settings.samples // len(planner.preliminary)
    main = design.plan(planner.settings.main.samples)

    def peak(guard: Sequence[PathGroup]) -> float:
        plan = main + [DwellPlan(group, samples) for group in guard]
        groups = planner.model.places_of([dwell.paths for dwell in plan])
        return false_peak(groups, planner.step_rad, [dwell.samples for dwell in plan])

    chosen: list[PathGroup] = []
    unused = list(planner.preliminary)
    while unused and peak(chosen) > GUARDED_PEAK_LIMIT:
        chosen.append(min(unused, key=lambda group: peak([*chosen, group])))
        unused.remove(chosen[-1])
    return [DwellPlan(group, samples) for group in chosen]
