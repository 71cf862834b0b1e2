"""A start set of three, then one element at a time."""

from functools import lru_cache

import numpy as np

from drivers.array.free_array import FreeArray
from drivers.support.numpy_types import Floats, Indices, Mask
from hil.selection.bound import cost, weighting_for
from hil.selection.model import HUB, SelectionModel
from hil.selection.theorems import theorem_set, theorem_start

_MOST_START_CANDIDATES = 400  # on a larger array, the outermost ones


def start_set(model: SelectionModel, count: int, azimuth_deg: float | None) -> list[int]:
    """The best three elements: by Theorem 2 where it holds, else by trying every pair."""
    if azimuth_deg is not None and model.fits_theorem and model.grid.polar_deg is None:
        return [HUB, *(model.index[e] for e in theorem_start(model.grid.size[0], azimuth_deg))]
    return best_three(model, count, weighting_for(azimuth_deg, model.grid))


def best_three(model: SelectionModel, count: int, weighting: Floats) -> list[int]:
    triples, moments = _triples(model, min(3, model.bank_limit(count)))
    best: list[int] = triples[cost(moments, weighting).argmin()].tolist()
    return best


def random_start(model: SelectionModel, random: np.random.Generator) -> list[int]:
    """The paper's baseline: any two elements that span the plane with the hub."""
    first, *others = (1 + random.permutation(len(model.elements) - 1)).tolist()
    triples = ([HUB, first, other] for other in others)
    return next(triple for triple in triples if model.gives_direction(triple))


def greedy_set(model: SelectionModel, count: int, azimuth_deg: float | None) -> list[int]:
    return grow(
        model, start_set(model, count, azimuth_deg), count, weighting_for(azimuth_deg, model.grid)
    )


def expected_set(model: SelectionModel, count: int, weighting: Floats) -> list[int]:
    """The least bound over all azimuths: by Theorem 1 on a grid, and else greedily."""
    if isinstance(model.grid, FreeArray):
        return grow(model, best_three(model, count, weighting), count, weighting)
    return theorem_set(model, count, weighting)


def grow(model: SelectionModel, start: list[int], count: int, weighting: Floats) -> list[int]:
    """Add whichever element lowers the cost most, updating the moments as it goes."""
    chosen = list(start)
    free = np.ones(len(model.elements), dtype=bool)
    free[chosen] = False
    mirrors, banks = model.mirrors, model.banks
    candidates = np.arange(len(free))
    if mirrors is not None:
        # An element and its opposite add the same moments, so half the plane stands for both.
        candidates = candidates[candidates < mirrors]
    limit = model.bank_limit(count)
    added_moments, added_points = model.moments[candidates], model.points[candidates]
    moments, points = model.moments[chosen].sum(axis=0), model.points[chosen].sum(axis=0)
    while len(chosen) < count:
        open_: Mask = free[candidates]
        if mirrors is not None:
            open_ = open_ | free[mirrors[candidates]]
        elif banks is not None:
            open_ = open_ & (np.bincount(banks[chosen], minlength=banks.max() + 1) < limit)[banks]
        trial = model.moments_from_sums(
            moments + added_moments, points + added_points, len(chosen) + 1
        )
        best = int(candidates[np.where(open_, cost(trial, weighting), np.inf).argmin()])
        if mirrors is not None and not free[best]:
            best = int(mirrors[best])
        chosen.append(best)
        free[best] = False
        moments, points = moments + model.moments[best], points + model.points[best]
    return chosen


@lru_cache(maxsize=4)
def _triples(model: SelectionModel, most_per_bank: int) -> tuple[Indices, Floats]:
    outermost = 1 + np.argsort(model.rings[1:], kind="stable")[:_MOST_START_CANDIDATES]
    first, second = (outermost[side] for side in np.triu_indices(len(outermost), 1))
    triples = np.column_stack([np.full(len(first), HUB), first, second])
    moments = model.set_moments(triples)
    if model.banks is not None:
        banks = model.banks[triples]
        crowding = (banks[:, :, None] == banks[:, None, :]).sum(axis=2).max(axis=1)
        allowed = (crowding <= most_per_bank) & np.isfinite(cost(moments, weighting_for(None)))
        if allowed.any():
            return triples[allowed], moments[allowed]
    return triples, moments
