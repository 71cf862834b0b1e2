"""Every selection that a run can need, made before it starts."""

import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from drivers.array.geometry import Grid, wavenumber_rad_m
from drivers.array.packing import order_for_few_moves
from drivers.array.wiring import PathGroup, Wiring, elements_of
from drivers.dwell import MAX_STAGE_SAMPLES, DwellPlan, equal_dwells
from drivers.pilot.capture import MIN_DWELL_SAMPLES
from drivers.support.errors import InputError
from hil.selection.air_time import best_shares, shared_dwells
from hil.selection.bound import ANY_AZIMUTH, azimuth_weighting, cost, weighting_for
from hil.selection.cache import cached
from hil.selection.greedy import expected_set
from hil.selection.methods import choose
from hil.selection.model import SelectionModel
from hil.selection.preliminary import unambiguous_set
from hil.selection.settings import AcquisitionSettings, MainSettings, PreliminarySettings

TABLE_ENTRIES = 180  # one per degree; the cost repeats every half turn
# Dwell lengths allow for this much error in the preliminary azimuth.
_AZIMUTH_DOUBT_DEG = 6.0
_QUIET_S = 5.0  # the longest that work goes on without a word
_LOG = logging.getLogger("hil")


@dataclass(frozen=True)
class Design:
    """A main set as dwells in switching order. No shares means equal lengths."""

    groups: tuple[PathGroup, ...]
    shares: tuple[float, ...] | None

    def plan(self, samples: int) -> list[DwellPlan]:
        if self.shares is None:
            return equal_dwells(self.groups, samples)
        return shared_dwells(self.groups, self.shares, samples)


class Planner:
    """Holds the preliminary dwells and a lookup table of main sets over azimuth."""

    def __init__(
        self, grid: Grid, wiring: Wiring, carrier_hz: float, settings: AcquisitionSettings
    ) -> None:
        if grid.linear:  # there is no azimuth to choose for
            whole = MainSettings(
                method="all", samples=min(MAX_STAGE_SAMPLES, settings.total_samples)
            )
            settings = settings.model_copy(update={"preliminary": None, "main": whole})
        self.settings = settings
        self.model = SelectionModel(grid, wiring)
        # Rounded, so that a carrier read back a few hertz off finds the same cache entry.
        x_rad, y_rad = (float(f"{wavenumber_rad_m(carrier_hz) * p:.3g}") for p in grid.pitch_m)
        self.step_rad = (x_rad, y_rad)
        self._index = {path: index for index, path in enumerate(wiring.paths)}
        self._rig = [
            [grid.size, grid.reference, round(grid.pitch_m[1] / grid.pitch_m[0], 9)],
            [wiring.paths, wiring.spare, wiring.poles, wiring.takes_turns],
            self.model.steps.round(6).tolist(),
        ]
        self.preliminary: tuple[PathGroup, ...] = ()
        if (first := settings.preliminary) is not None:
            inputs = [self._rig, self.step_rad, first.count, first.method, first.sector_deg]
            self.preliminary = self._decode(cached(inputs, lambda: self._first_stage(first)))
            _require_samples("preliminary", first.samples, len(self.preliminary))
        main = settings.main
        self.seen = [
            self.model.index[e] for e in elements_of(p for g in self.preliminary for p in g)
        ]
        inputs = [self._rig, main.model_dump(exclude={"samples"})]
        inputs += [self.seen, self.step_rad] if main.method == "robust" else []
        table = cached(inputs, lambda: self._table(main))
        self._designs = [
            Design(self._decode(groups), shares and tuple(shares)) for groups, shares in table
        ]
        dwells = max(len(design.groups) for design in self._designs)
        if settings.hops is not None:
            dwells = settings.hops.count * (dwells + len(self.preliminary))
        _require_samples("main", main.samples, dwells)

    def design_for(self, azimuth_deg: float) -> Design:
        return self._designs[round(azimuth_deg * TABLE_ENTRIES / 180.0) % len(self._designs)]

    def cost_of(self, design: Design, azimuth_deg: float) -> float:
        moments = np.average(self.model.dwell_moments(design.groups), 0, design.shares)
        return float(cost(moments, azimuth_weighting(azimuth_deg)))

    def _first_stage(self, settings: PreliminarySettings) -> list[list[int]]:
        weighting = ANY_AZIMUTH
        if settings.sector_deg is not None:
            start_deg, end_deg = settings.sector_deg
            width_deg = (end_deg - start_deg) % 360.0 or 360.0 * (end_deg != start_deg)
            weighting = azimuth_weighting(start_deg + width_deg / 2.0, width_deg)
        count = min(settings.count, len(self.model.elements))
        if settings.method == "expected":
            chosen = expected_set(self.model, count, weighting)
        else:
            chosen = unambiguous_set(self.model, count, weighting, self.step_rad)
        return self._encode(order_for_few_moves(self.model.linked(chosen)))

    def _table(self, settings: MainSettings) -> list[Any]:
        azimuths: list[float | None] = [None]
        if settings.follows_azimuth:
            azimuths = [entry * 180.0 / TABLE_ENTRIES for entry in range(TABLE_ENTRIES)]
        count = min(settings.count, len(self.model.elements))
        table, told = [], time.monotonic()
        for seed, azimuth_deg in enumerate(azimuths):
            chosen = choose(
                self.model, count, azimuth_deg, settings.method, seed, self.seen, self.step_rad
            )
            # In a room, elements help each other only if their phases are all linked.
            linked = settings.method == "robust"
            groups = order_for_few_moves(
                self.model.linked(chosen)
                if linked
                else self.model.packed(chosen, weighting_for(azimuth_deg))
            )
            shares = None
            if settings.dwell_lengths == "weighted":
                doubt_deg = 180.0 if azimuth_deg is None else _AZIMUTH_DOUBT_DEG
                weighting = azimuth_weighting(azimuth_deg or 0.0, doubt_deg)
                shares = best_shares(self.model.dwell_moments(groups), weighting).tolist()
            table.append([self._encode(groups), shares])
            if time.monotonic() - told > _QUIET_S:
                told = time.monotonic()
                _LOG.warning(
                    "choosing main sets, once for this rig: %d/%d", len(table), len(azimuths)
                )
        return table

    def _encode(self, groups: Sequence[PathGroup]) -> list[list[int]]:
        return [[self._index[path] for path in group] for group in groups]

    def _decode(self, groups: list[list[int]]) -> tuple[PathGroup, ...]:
        paths = self.model.wiring.paths
        return tuple(tuple(paths[index] for index in group) for group in groups)


@lru_cache(maxsize=32)
def planner_for(
    grid: Grid, wiring: Wiring, carrier_hz: float, settings: AcquisitionSettings
) -> Planner:
    return Planner(grid, wiring, carrier_hz, settings)


def _require_samples(stage: str, samples: int, dwells: int) -> None:
    if samples < dwells * MIN_DWELL_SAMPLES:
        raise InputError(
            f"acquisition.{stage}.samples of {samples} is shared among {dwells} dwells, each of "
            f"which needs {MIN_DWELL_SAMPLES}. Raise it to at least {dwells * MIN_DWELL_SAMPLES}."
        )
