"""Fit the matrix C by which elements pick up each other's signals.

In look d the elements show y = s C a, with a the wavefront and s an unknown factor. So C a must
have no part across y, and C minimises

    Σ_d |P_d C a_d|² + λ |C off its diagonal|²,      P = I - y yᴴ / yᴴy,      with tr C fixed

which is linear in C's entries. λ is the residual's variance over that expected of an entry.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from drivers.array.antennas import Coupling
from drivers.array.free_array import nearest_neighbours_m
from drivers.array.geometry import Element, Grid
from drivers.support.numpy_types import Complexes, Mask

_NEIGHBOUR_SPACINGS = 1.5  # takes in a grid's diagonals
_SPARE_DIRECTIONS = 2  # beyond a row's unknowns: one to leave out, and one for a residual
_MOST_UNKNOWNS = 700  # enough for the neighbours on 9x9
_EXPECTED_ENTRY = 0.2  # -14 dB
_FIRST_RESIDUAL = 0.03
_LEAST_RESIDUAL = 1e-4


class CouplingFit:
    """`coupled` marks the entries that are fitted. `waves` and `shown` have a row per direction."""

    def __init__(
        self, elements: Sequence[Element], coupled: Mask, waves: Complexes, shown: Complexes
    ) -> None:
        self._elements, self._waves, self._shown = tuple(elements), waves, shown
        self._rows, self._columns = np.nonzero(coupled)

    def of(self, used: Mask) -> Coupling:
        """From these directions."""
        terms, count = self._waves[used][:, self._columns], len(self._elements)
        units = self._shown[used] / np.linalg.norm(self._shown[used], axis=1, keepdims=True)
        along = terms * units[:, self._rows].conj()
        form = (terms.conj().T @ terms) * (
            self._rows[:, None] == self._rows
        ) - along.conj().T @ along
        diagonal = self._rows == self._columns
        dof = max(1, len(terms) * (count - 1) - len(diagonal))
        variance = _FIRST_RESIDUAL**2
        for _ in range(2):
            ridge = variance / _EXPECTED_ENTRY**2 * (~diagonal + _LEAST_RESIDUAL)
            entries = np.linalg.solve(form + np.diag(ridge), diagonal.astype(complex))
            entries /= entries[diagonal].mean()
            variance = max(_LEAST_RESIDUAL**2, np.vdot(entries, form @ entries).real / dof)
        matrix: Complexes = np.zeros((count, count), complex)
        matrix[self._rows, self._columns] = entries
        # What is left on the diagonal belongs to the paths' gains.
        return Coupling.of(self._elements, matrix / matrix.diagonal()[:, None])


def coupling_fits(
    grid: Grid, elements: Sequence[Element], waves: Complexes, shown: Complexes
) -> Iterator[tuple[str, CouplingFit]]:
    """Between neighbours and between all, where the directions are enough for that."""
    if len(elements) > _MOST_UNKNOWNS or len(waves) < 2 + _SPARE_DIRECTIONS:
        return
    positions_m = grid.positions_m(elements)
    apart_m = np.linalg.norm(positions_m[:, None] - positions_m, axis=2)
    near = apart_m <= _NEIGHBOUR_SPACINGS * np.median(nearest_neighbours_m(positions_m))
    kinds = {"neighbour coupling": near} if not near.all() else {}
    for name, coupled in (kinds | {"coupling": np.ones_like(near)}).items():
        needed = coupled.sum(axis=1).max() + _SPARE_DIRECTIONS
        if len(waves) >= needed and coupled.sum() <= _MOST_UNKNOWNS:
            yield name, CouplingFit(elements, coupled, waves, shown)
