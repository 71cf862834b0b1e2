"""A main set for rooms, where the error is reflections and not noise.

A beamformer fits a plane to the distinct elements' phases. With q = (1, x, y) for each element and
R the correlation of their errors, the plane's covariance is

    S⁻¹ F S⁻¹,    S = Σ q qᵀ,    F = Σ Σ R q qᵀ

Reflections from near the source's own direction make neighbours err alike, so a second element
beside a first adds little. Those from elsewhere come in through the side lobes.
"""

from collections.abc import Sequence

import numpy as np

from drivers.support.numpy_types import Floats
from hil.selection.false_peaks import steering_false_peak
from hil.selection.model import HUB, SelectionModel

# Floor and ceiling put about half of the reflected power within this of the direct wave, in
# direction cosines. The rest is taken to come from anywhere.
_NEAR_SPREAD = 0.35
_NEAR_SHARE = 0.5
_FINALISTS = 12
_MOST_SWAP_ROUNDS = 3
_MOST_POLISHED = 32  # larger sets have low side lobes anyway


def robust_set(
    model: SelectionModel, count: int, seen: Sequence[int], step_rad: tuple[float, float]
) -> list[int]:
    """The best `count` to add to those already `seen`. It does not depend on the direction."""
    costs = _Costs(model, count, seen, step_rad)
    chosen = [HUB]
    while len(chosen) < count:
        chosen.append(int(costs.of_adding(chosen).argmin()))
    for _ in range(_MOST_SWAP_ROUNDS):
        before = list(chosen)
        for place in range(1, count):
            rest = chosen[:place] + chosen[place + 1 :]
            chosen[place] = costs.best_addition(rest)
        if chosen == before:
            break
    return chosen


class _Costs:
    def __init__(
        self, model: SelectionModel, count: int, seen: Sequence[int], step_rad: tuple[float, float]
    ) -> None:
        self._model, self._count, self._seen, self._step_rad = model, count, seen, step_rad
        self._phases = model.steps * np.array(step_rad)
        self._terms = np.column_stack([np.ones(len(model.steps)), model.points])

    def of_adding(self, chosen: Sequence[int]) -> Floats:
        """The summed variance of both slopes with each element added; infinite if it may not be."""
        held = sorted({*chosen, *self._seen})
        terms, gaps = self._terms, self._phases[:, None] - self._phases[held]
        alike = _NEAR_SHARE * np.exp(-0.5 * _NEAR_SPREAD**2 * (gaps**2).sum(axis=2))
        own = terms[:, :, None] * terms[:, None]
        own[held] = 0.0
        cross = terms[:, :, None] * (alike @ terms[held])[:, None]
        cross[held] = 0.0
        plain = terms[held].T @ terms[held]
        errors = (1.0 - _NEAR_SHARE) * plain + terms[held].T @ alike[held] @ terms[held]
        # The ridge ranks sets that are still in a line.
        solver = np.linalg.inv(plain + own + 1e-6 * np.eye(3))[:, 1:]
        errors = errors + own + cross + cross.transpose(0, 2, 1) + 1e-6 * np.eye(3)
        costs: Floats = np.einsum("nij,njk,nik->n", solver, errors, solver)
        costs[list(chosen)] = np.inf
        if (banks := self._model.banks) is not None:
            taken = np.bincount(banks[list(chosen)], minlength=banks.max() + 1)
            costs[(taken >= self._model.bank_limit(self._count))[banks]] = np.inf
        return costs

    def best_addition(self, chosen: Sequence[int]) -> int:
        costs = self.of_adding(chosen)
        finalists = np.argsort(costs, kind="stable")[
            : _FINALISTS if self._count <= _MOST_POLISHED else 1
        ]

        def with_side_lobes(index: int) -> float:
            places = self._model.steps[sorted({*chosen, *self._seen, index})].tolist()
            peak = steering_false_peak(places, self._step_rad)
            return float(costs[index] * (1.0 + peak**2))

        return min((int(n) for n in finalists if costs[n] < np.inf), key=with_side_lobes)
