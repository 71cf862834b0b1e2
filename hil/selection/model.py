"""A rig as selection sees it. A set is a list of indices into `elements`, the hub first."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Literal

import numpy as np

from drivers.array.free_array import FreeArray
from drivers.array.geometry import MAX_SIDE, Element, Grid, Place
from drivers.array.layouts import standard_wiring
from drivers.array.packing import pack
from drivers.array.wiring import PathGroup, Wiring, channels_of
from drivers.support.errors import InputError
from drivers.support.numpy_types import Floats, Indices
from hil.selection.bound import cost, point_moments, scatter

HUB = 0
Topology = Literal["star", "parallel", "general"]


class SelectionModel:
    """The hub is in every set: the element on a fixed receiver, else the reference.

    A `star` compares one element at a time with the hub, so the paper's cost applies. A `parallel`
    rig samples any set in one dwell. Anything else is `general`, and needs packing to be costed.
    """

    def __init__(self, grid: Grid, wiring: Wiring) -> None:
        self.grid = grid
        self.wiring = replace(wiring, grid=grid)
        self.topology, hub = _topology(wiring), hub_of(grid, wiring)
        self.elements = (hub, *sorted(set(wiring.routes) - {hub}))
        self.index = {element: index for index, element in enumerate(self.elements)}
        self._aspect = grid.pitch_m[1] / grid.pitch_m[0]
        places = np.array(grid.places(self.elements))
        self.steps: Floats = places - places[HUB]
        self.points: Floats = self.steps * np.array([1.0, self._aspect])
        self.moments = point_moments(self.points)

    @cached_property
    def mirrors(self) -> Indices | None:
        """Each element's opposite, where the two are always worth the same."""
        steps = self.steps.round(6).tolist()
        at = {(x, y): index for index, (x, y) in enumerate(steps)}
        found = [at.get((-x, -y)) for x, y in steps]
        return np.array(found) if self.topology == "star" and None not in found else None

    @cached_property
    def fits_theorem(self) -> bool:
        """Whether this is the paper's array, large enough for its start set formula."""
        side = self.grid.size[0]
        whole = self.grid.size == (side, side) and len(self.elements) == side * side
        return whole and self.mirrors is not None and math.isclose(self._aspect, 1.0) and side >= 5

    @cached_property
    def banks(self) -> Indices | None:
        """Each element's receiver, where crowding one receiver would cost extra dwells."""
        reach = [{path.receiver for path in self.wiring.routes[e]} for e in self.elements]
        if self.topology != "general" or any(len(receivers) > 1 for receivers in reach):
            return None
        return np.array([min(receivers) for receivers in reach])

    def bank_limit(self, count: int) -> int:
        """The fewest dwells that hold this many elements, which is the most to take per bank."""
        sizes = [len(bank) for bank in self.wiring.banks.values()]
        return next(n for n in range(1, count + 1) if sum(min(n, size) for size in sizes) >= count)

    @cached_property
    def rings(self) -> Floats:
        """How many steps each element is from the array's edge."""
        if isinstance(self.grid, FreeArray):
            radii = np.hypot(*(self.steps - self.steps.mean(axis=0)).T)
            return np.asarray(radii.max() - radii)
        xs, ys = self.grid.xs, self.grid.ys
        return np.array(
            [min(x - xs[0], xs[-1] - x, y - ys[0], ys[-1] - y) for x, y in self.elements]
        )

    def require_count(self, count: int) -> None:
        if not 3 <= count <= len(self.elements):
            raise InputError(
                f"a set takes from 3 to {len(self.elements)} elements on this array, not {count}"
            )

    def elements_at(self, chosen: Sequence[int]) -> tuple[Element, ...]:
        return tuple(self.elements[index] for index in chosen)

    def gives_direction(self, chosen: Sequence[int]) -> bool:
        return self.grid.gives_direction([self.elements_at(chosen)])

    def places_of(self, groups: Sequence[PathGroup]) -> list[Sequence[Place]]:
        return [self.grid.places([path.element for path in group]) for group in groups]

    def set_moments(self, sets: Indices) -> Floats:
        """For each row of indices. Exact up to a factor, except on a general rig."""
        return self.moments_from_sums(
            self.moments[sets].sum(axis=-2), self.points[sets].sum(axis=-2), sets.shape[-1]
        )

    def moments_from_sums(self, moments: Floats, points: Floats, count: int) -> Floats:
        return moments if self.topology == "star" else moments - point_moments(points) / count

    def dwell_moments(self, groups: Sequence[PathGroup]) -> Floats:
        """A row per dwell."""
        points = [[self.index[path.element] for path in group] for group in groups]
        if len({len(dwell) for dwell in points}) == 1:
            return scatter(self.points[np.array(points)])
        return np.array([scatter(self.points[dwell]) for dwell in points])

    def packed_cost(self, groups: Sequence[PathGroup], weighting: Floats) -> float:
        """The cost of one sample shared equally among these dwells."""
        return float(cost(self.dwell_moments(groups).mean(axis=0), weighting))

    def linked(self, chosen: Sequence[int]) -> list[PathGroup]:
        return pack(self.wiring, self.elements_at(chosen))

    def packed(self, chosen: Sequence[int], weighting: Floats) -> list[PathGroup]:
        """The dwells that get most from a set: opposite elements together, where wiring allows."""
        linked = self.linked(chosen)
        if self.topology != "general":
            return linked
        # Baselines across the azimuth count; the small isotropic part breaks ties outwards.
        on_yy, on_xy, on_xx = (weighting[:3] + np.array([1e-3, 0.0, 1e-3])).tolist()
        on_xy, on_yy = on_xy * self._aspect, on_yy * self._aspect**2

        def merit(dx: float, dy: float) -> float:
            return float(on_xx * dx * dx - on_xy * dx * dy + on_yy * dy * dy)

        try:
            paired = pack(self.wiring, self.elements_at(chosen), merit)
        except InputError:
            return linked  # the pairs came out parallel
        return min(paired, linked, key=lambda groups: self.packed_cost(groups, weighting))


def _topology(wiring: Wiring) -> Topology:
    sizes = sorted(len(bank) for bank in wiring.banks.values())
    if wiring.takes_turns or (sizes[-1] == 1 and not wiring.conflict(channels_of(wiring.paths))):
        return "parallel"
    return "star" if len(sizes) == 2 and sizes[0] == 1 else "general"


def hub_of(grid: Grid, wiring: Wiring) -> Element:
    """The element on the fixed receiver, else the usable one nearest the reference."""
    if _topology(wiring) == "star":
        return min(wiring.banks.values(), key=len)[0]
    return min(sorted(wiring.routes), key=lambda e: math.dist(*grid.places([e, grid.reference])))


@lru_cache(maxsize=8)
def paper_model(size: int | tuple[int, int]) -> SelectionModel:
    sides = size if isinstance(size, tuple) else (size, size)
    for side in sides:
        if not 2 <= side <= MAX_SIDE:
            raise InputError(f"the array's side must be from 2 to {MAX_SIDE} elements, not {side}")
    grid = Grid(sides, (1.0, 1.0))
    return SelectionModel(grid, standard_wiring(grid, "reference"))
