"""Every selection that a run can need, made before it starts."""

import logging
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from drivers.array.geometry import Grid, wavenumber_rad_m
from drivers.array.packing import order_for_few_moves
from drivers.array.wiring import PathGroup, Wiring, elements_of
from drivers.dwell import MAX_STAGE_SAMPLES, MIN_DWELL_SAMPLES, DwellPlan, equal_dwells
from drivers.support.errors import InputError
from drivers.support.numpy_types import Floats
from hil.estimation.bearing import Bearing
from hil.estimation.verdict import NEAR_BORESIGHT_DEG
from hil.selection.air_time import best_shares, shared_dwells
from hil.selection.bound import ANY_AZIMUTH, PAPER_POLAR_DEG, azimuth_weighting, cost, weighting_for
from hil.selection.cache import cached
from hil.selection.greedy import expected_set
from hil.selection.methods import choose
from hil.selection.model import SelectionModel
from hil.selection.optimal import lower_worst, set_for_weighting
from hil.selection.preliminary import unambiguous_set
from hil.selection.settings import AcquisitionSettings, MainSettings, PreliminarySettings

TABLE_ENTRIES = 180  # one per degree; the cost repeats every half turn
# Dwell lengths allow for this much error in the preliminary azimuth.
_AZIMUTH_DOUBT_DEG = 6.0
_SECTOR_WIDTHS_DEG, _SECTOR_STEP_DEG = (10, 25, 45, 70, 100, 135, 170), 6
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


class User(NamedTuple):
    azimuth_deg: float
    polar_deg: float = PAPER_POLAR_DEG
    snr_db: float = 0.0


def _need(user: Bearing | User) -> float:
    """What a user's bound is of the set's cost, up to a factor common to all."""
    sine = math.sin(math.radians(max(user.polar_deg, NEAR_BORESIGHT_DEG)))
    return math.pow(10.0, -user.snr_db / 10.0) / sine**2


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
        self._moments = cache(self._moments_of)  # a track asks at every update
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
        inputs = [self._rig, main.model_dump(exclude={"samples", "sharing"})]
        inputs += [self.seen, self.step_rad] if main.method == "robust" else []
        inputs += ["known polar angle"] * (grid.polar_deg is not None)
        self._inputs = inputs
        self._designs = self._decoded(cached(inputs, lambda: self._table(main)))
        dwells = max(len(design.groups) for design in self._designs)
        if settings.hops is not None:
            dwells = settings.hops.count * (dwells + len(self.preliminary))
        _require_samples("main", main.samples, dwells)

    def design_for(self, azimuth_deg: float) -> Design:
        return self._designs[round(azimuth_deg * TABLE_ENTRIES / 180.0) % len(self._designs)]

    def design_for_all(self, users: Sequence[Bearing | User]) -> Design:
        """The set with the least sum, or worst, of their azimuth bounds at their own SNRs.

        Any such cost is nearly that of one sector of azimuths, so the sets are made beforehand.
        """
        if len(users) < 2 or len(self._designs) == 1:
            return self.design_for(users[0].azimuth_deg if users else 0.0)
        designs, moments = self.shared_designs
        weightings = [
            weighting_for(user.azimuth_deg, self.model.grid) * _need(user) for user in users
        ]
        costs = np.array([cost(moments, weighting) for weighting in weightings])
        if self.settings.main.sharing == "sum":
            return designs[int(costs.sum(axis=0).argmin())]
        design = designs[int(costs.max(axis=0).argmin())]
        if design.shares or self.model.topology == "general":
            return design
        # The least worst may lie between two sectors' sets.
        chosen = sorted({self.model.index[path.element] for own in design.groups for path in own})
        if (better := lower_worst(self.model, chosen, weightings)) is chosen:
            return design
        return Design(tuple(order_for_few_moves(self.model.linked(better))), None)

    @cached_property
    def shared_designs(self) -> tuple[list[Design], Floats]:
        """The candidates for several users, and a row of moments for each."""
        sectors = self._decoded(cached([self._inputs, "sectors"], self._sector_table))
        designs = list(dict.fromkeys([*sectors, *self._designs]))
        return designs, np.array([self._moments(design) for design in designs])

    def _sector_table(self) -> list[Any]:
        main, table = self.settings.main, []
        count = min(main.count, len(self.model.elements))
        for width_deg, azimuth_deg in product(_SECTOR_WIDTHS_DEG, range(0, 180, _SECTOR_STEP_DEG)):
            weighting = azimuth_weighting(azimuth_deg, width_deg, self.model.grid)
            chosen = set_for_weighting(self.model, count, weighting)
            groups = order_for_few_moves(self.model.packed(chosen, weighting))
            weighted = main.dwell_lengths == "weighted"
            shares = (
                best_shares(self.model.dwell_moments(groups), weighting).tolist()
                if weighted
                else None
            )
            table.append([self._encode(groups), shares])
        return table

    def _decoded(self, table: list[Any]) -> list[Design]:
        return [Design(self._decode(groups), shares and tuple(shares)) for groups, shares in table]

    def cost_of(self, design: Design, azimuth_deg: float) -> float:
        return float(cost(self._moments(design), weighting_for(azimuth_deg, self.model.grid)))

    def _moments_of(self, design: Design) -> Floats:
        return np.asarray(np.average(self.model.dwell_moments(design.groups), 0, design.shares))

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
                else self.model.packed(chosen, weighting_for(azimuth_deg, self.model.grid))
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
