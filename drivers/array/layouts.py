"""Ready-made wirings for the usual ways to build a rig."""

import math
from collections.abc import Iterator, Sequence
from itertools import count
from typing import Literal

from drivers.array.geometry import Element, Grid
from drivers.array.wiring import PORTS_PER_SWITCH, SignalPath, Wiring, fixed_cables

Layout = Literal["reference", "banks", "matrix", "direct", "single"]
THROWS = 8


def standard_wiring(
    grid: Grid, layout: Layout, receivers: int = 2, inject: bool = False, throws: int = THROWS
) -> Wiring:
    """Wire a grid through trees of switches with this many throws.

    `reference` fixes receiver 0 on the reference element and switches the rest into receiver 1.
    `banks` gives each receiver a sector of the array, `matrix` lets every receiver reach every
    element, `direct` has a receiver per element, and `single` one receiver for all. With `inject`,
    each tree gets one more input for a common signal, and those routes are the spare paths.
    """
    if layout == "direct":
        return fixed_cables(grid, grid.elements)
    others = [element for element in grid.elements if element != grid.reference]
    if layout == "reference":
        banks = [[grid.reference], others]
    elif layout in ("matrix", "single"):
        banks = [list(grid.elements)] * (receivers if layout == "matrix" else 1)
    else:
        around = [grid.reference, *sorted(others, key=lambda e: _bearing_from_centre(grid, e))]
        edges = [round(len(around) * bank / receivers) for bank in range(receivers + 1)]
        banks = [sorted(around[edges[bank] : edges[bank + 1]]) for bank in range(receivers)]
    switch_numbers = count(1)
    paths: list[SignalPath] = []
    spare: list[SignalPath] = []
    for receiver, bank in enumerate(banks):
        routes = _tree(len(bank) + inject, switch_numbers, throws)
        paths += [SignalPath(e, receiver, route) for e, route in zip(bank, routes, strict=False)]
        if inject:
            spare.append(SignalPath(grid.reference, receiver, routes[-1]))
    return Wiring(tuple(paths), tuple(spare), grid=grid)


def _bearing_from_centre(grid: Grid, element: Element) -> float:
    x, y = grid.places([element])[0] - grid.centre
    return math.atan2(y, x) % math.tau


def _tree(inputs: int, switch_numbers: Iterator[int], throws: int) -> Sequence[tuple[int, ...]]:
    if inputs == 1:
        return [()]
    root = next(switch_numbers) * PORTS_PER_SWITCH
    per_port = 1
    while per_port * throws < inputs:
        per_port *= throws
    return [
        (root + port, *route)
        for port, start in enumerate(range(0, inputs, per_port), start=1)
        for route in _tree(min(per_port, inputs - start), switch_numbers, throws)
    ]
