"""The best set: exact for the paper's cost, and the best found for other rigs and objectives."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import chain, combinations

import numpy as np

from drivers.support.errors import InputError
from drivers.support.numpy_types import Floats, Indices
from hil.selection.bound import cost, weighting_for
from hil.selection.exact import exact_set
from hil.selection.greedy import best_three, greedy_set, grow
from hil.selection.model import HUB, SelectionModel

_MOST_ENUMERATED = 20_000
_PACKING_EFFORT = 8_000  # packings tried per round, times the count squared
_TOLERANCE = 1e-9


def optimal_set(model: SelectionModel, count: int, azimuth_deg: float | None) -> list[int]:
    """Never worse than the greedy set, which is where every search starts."""
    chosen = greedy_set(model, count, azimuth_deg)
    weighting = weighting_for(azimuth_deg, model.grid)
    if count == len(model.elements):
        return chosen
    if model.topology == "general":
        return _swap_packed(model, chosen, weighting)
    if model.topology == "star" and azimuth_deg is not None:
        if model.grid.polar_deg is not None:  # each element's worth is then its own
            return _swap(model, chosen, weighting)
        return exact_set(model, _swap(model, chosen, weighting), azimuth_deg)
    if set_count(model, count) <= _MOST_ENUMERATED:
        sets = every_set(len(model.elements), count)
        best: list[int] = sets[cost(model.set_moments(sets), weighting).argmin()].tolist()
        return best
    return _swap(model, chosen, weighting)


def set_for_weighting(model: SelectionModel, count: int, weighting: Floats) -> list[int]:
    """Greedy, then improved by swaps."""
    chosen = grow(model, best_three(model, count, weighting), count, weighting)
    return _swap(model, chosen, weighting) if model.banks is None else chosen


def set_count(model: SelectionModel, count: int) -> int:
    return math.comb(len(model.elements) - 1, count - 1)


@lru_cache(maxsize=2)
def every_set(elements: int, count: int) -> Indices:
    rest = np.fromiter(chain.from_iterable(combinations(range(1, elements), count - 1)), np.intp)
    return np.insert(rest.reshape(-1, count - 1), 0, HUB, axis=1)


def swap_costs(model: SelectionModel, chosen: list[int], weighting: Floats) -> Floats:
    """The cost with chosen[row] replaced by element [column]; infinite where that is no swap."""
    moments, points = model.moments[chosen], model.points[chosen]
    trial = model.moments_from_sums(
        (moments.sum(axis=0) - moments)[:, None] + model.moments,
        (points.sum(axis=0) - points)[:, None] + model.points,
        len(chosen),
    )
    costs = cost(trial, weighting)
    costs[0] = costs[:, chosen] = np.inf
    return costs


def swapped(chosen: list[int], flat_index: int, elements: int) -> list[int]:
    place, element = divmod(int(flat_index), elements)
    return [*chosen[:place], element, *chosen[place + 1 :]]


def _swap(model: SelectionModel, chosen: list[int], weighting: Floats) -> list[int]:
    return lower_worst(model, chosen, [weighting])


def lower_worst(
    model: SelectionModel, chosen: list[int], weightings: Sequence[Floats]
) -> list[int]:
    """Swap elements for as long as that lowers the greatest of these costs."""
    current = max(float(cost(model.set_moments(np.array(chosen)), own)) for own in weightings)
    while True:
        costs = np.max([swap_costs(model, chosen, own) for own in weightings], axis=0)
        if not costs.min() < current * (1.0 - _TOLERANCE):
            return chosen
        chosen, current = swapped(chosen, int(costs.argmin()), len(model.elements)), costs.min()


def _swap_packed(model: SelectionModel, chosen: list[int], weighting: Floats) -> list[int]:
    """Rank the swaps by their scatter, and judge the best few by the dwells they pack into."""

    def packed_cost(candidate: list[int]) -> float:
        try:
            return model.packed_cost(model.packed(candidate, weighting), weighting)
        except InputError:
            return math.inf

    current = packed_cost(chosen)
    tries = max(2, min(60, _PACKING_EFFORT // len(chosen) ** 2))
    for _ in range(min(tries, 2 * len(chosen))):
        costs = swap_costs(model, chosen, weighting)
        if (banks := model.banks) is not None:
            full = np.bincount(banks[chosen], minlength=banks.max() + 1) >= model.bank_limit(
                len(chosen)
            )
            costs[full[banks] & (banks[chosen][:, None] != banks)] = np.inf
        ranked = [index for index in costs.argsort(axis=None)[:tries] if costs.flat[index] < np.inf]
        for candidate in (swapped(chosen, index, len(model.elements)) for index in ranked):
            if (found := packed_cost(candidate)) < current * (1.0 - _TOLERANCE):
                chosen, current = candidate, found
                break
        else:
            break
    return chosen
