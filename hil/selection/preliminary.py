"""The default preliminary set: the least expected bound among sets with low false peaks."""

import math
from itertools import islice

import numpy as np

from drivers.array.wiring import PathGroup
from drivers.support.errors import InputError
from drivers.support.numpy_types import Floats, Indices
from hil.selection.bound import cost
from hil.selection.false_peaks import false_peak, inverted_peak, steering_false_peak
from hil.selection.greedy import expected_set, greedy_set, grow
from hil.selection.model import HUB, SelectionModel
from hil.selection.optimal import every_set, set_count, swap_costs, swapped

STEERING_PEAK_LIMIT = 0.75
DWELL_PEAK_LIMIT = 0.70
INVERTED_PEAK_LIMIT = 0.99  # the main set breaks a near imitation, but may share an exact one
_MOST_ENUMERATED = 250_000
_SAMPLED_ELEMENTS = 300_000
_MOST_CHECKS = 1500
_PACKED_FINALISTS = 20
_MOST_SWAPS = 30


def unambiguous_set(
    model: SelectionModel, count: int, weighting: Floats, step_rad: tuple[float, float]
) -> list[int]:
    """Exhaustive on small arrays; on large ones, a seeded sample improved by swaps.

    Where no set is under the limits, the one that comes nearest is returned.
    """
    search = _Search(model, weighting, step_rad)
    if set_count(model, count) <= _MOST_ENUMERATED:
        sets = every_set(len(model.elements), count)
        best = search.best_clean(sets)
    else:
        known = [expected_set(model, count, weighting), greedy_set(model, count, None)]
        sets = np.vstack([known, _sample(model, count)])
        best = search.best_clean(sets)
        for _ in range(_MOST_SWAPS):
            if best is None or (better := search.improved(best)) is None:
                break
            best = better
    if best is not None:
        return best
    spread = sets[:: max(1, len(sets) // 200)].tolist()
    return min([_compact(model, count, weighting), *spread], key=lambda s: search.judge(s)[0])


class _Search:
    def __init__(self, model: SelectionModel, weighting: Floats, step_rad: tuple[float, float]):
        self._model = model
        self._weighting = weighting
        self._step_rad = step_rad
        offsets = np.random.default_rng(0).uniform(-1.0, 1.0, (640, 2))
        offsets *= np.minimum(math.pi, 2.0 * np.array(step_rad))
        offsets = offsets[((offsets / step_rad) ** 2).sum(axis=1) <= 4.0]
        self._probes = np.exp(0.5j * model.steps @ offsets.T).astype(np.complex64)

    def judge(self, chosen: list[int]) -> tuple[float, float]:
        """How far the set's false peaks are over their limits, and its cost."""
        try:
            groups: list[PathGroup] = self._model.linked(chosen)
        except InputError:
            return math.inf, math.inf
        elements = self._model.places_of(groups)
        excess = max(
            false_peak(elements, self._step_rad) - DWELL_PEAK_LIMIT,
            steering_false_peak(self._model.steps[chosen].tolist(), self._step_rad)
            - STEERING_PEAK_LIMIT,
            inverted_peak(elements, self._step_rad) - INVERTED_PEAK_LIMIT,
        )
        return excess, self._model.packed_cost(groups, self._weighting)

    def best_clean(self, sets: Indices, under: float = math.inf) -> list[int] | None:
        sets = self._screened(sets)
        costs = cost(self._model.set_moments(sets), self._weighting)
        ranked = sets[np.argsort(costs.round(12), kind="stable")[:_MOST_CHECKS]].tolist()
        judged = ((self.judge(chosen), chosen) for chosen in ranked)
        clean = ((found, chosen) for (excess, found), chosen in judged if excess <= 0.0)
        # The ranking is exact except on a general rig, where packing can reorder it.
        finalists = islice(clean, _PACKED_FINALISTS if self._model.topology == "general" else 1)
        found, best = min(finalists, default=(math.inf, []))
        return best if found < under else None

    def improved(self, chosen: list[int]) -> list[int] | None:
        costs = swap_costs(self._model, chosen, self._weighting).ravel()
        current = cost(self._model.set_moments(np.array(chosen)), self._weighting)
        ranked = np.argsort(costs)[: _SAMPLED_ELEMENTS // 10 // len(chosen)]
        sets = [swapped(chosen, i, len(self._model.elements)) for i in ranked if costs[i] < current]
        under = self.judge(chosen)[1] * (1.0 - 1e-9)
        return self.best_clean(np.array(sets), under) if sets else None

    def _screened(self, sets: Indices) -> Indices:
        """Cheaply drop sets that are high at some offset after being lower half way to it."""
        count, banks = sets.shape[1], self._model.banks
        for start in range(0, self._probes.shape[1], 16):
            halfway = self._probes[:, start : start + 16]
            near, far = (sum(turn[column] for column in sets.T) for turn in (halfway, halfway**2))
            high = (np.abs(far) > STEERING_PEAK_LIMIT * count) & (np.abs(far) > np.abs(near))
            if self._model.topology == "star":
                near, far = np.real(near), np.real(far)
                high |= (far > 1.0 + DWELL_PEAK_LIMIT * (count - 1)) & (far > near)
            sets = sets[~high.any(axis=1)]
        if banks is not None:
            sets = sets[(banks[sets] != banks[HUB]).any(axis=1)]
        return sets


def _by_distance(model: SelectionModel) -> Indices:
    return 1 + np.argsort(np.hypot(*model.points[1:].T), kind="stable")


def _sample(model: SelectionModel, count: int) -> Indices:
    """Random sets at every scale, since few elements stay unambiguous only when close."""
    random = np.random.default_rng(0)
    nearest = _by_distance(model)
    pools = np.geomspace(min(2 * count, len(nearest)), len(nearest), 12).round().astype(int)
    blocks = []
    for pool in pools:
        rows = max(1, min(_SAMPLED_ELEMENTS // len(pools) // count, 2_000_000 // pool))
        picks = random.random((rows, pool)).argpartition(count - 2, axis=1)[:, : count - 1]
        blocks.append(nearest[picks])
    return np.insert(np.vstack(blocks), 0, HUB, axis=1)


def _compact(model: SelectionModel, count: int, weighting: Floats) -> list[int]:
    first, *rest = _by_distance(model).tolist()
    triples = np.array([[HUB, first, other] for other in rest])
    spanning = triples[np.isfinite(cost(model.set_moments(triples), weighting))]
    return grow(model, spanning[0].tolist(), count, weighting)
