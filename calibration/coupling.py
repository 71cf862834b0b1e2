"""Fit the matrix C by which elements pick up each other's signals.

In look d the elements show y = s C a, with a the wavefront and s an unknown factor. So C a must
have no part across y, and C minimises

    Σ_d |P_d C a_d|² + λ |C off its diagonal|²,      P = I - y yᴴ / yᴴy,      with tr C fixed

which is linear in C's entries. λ is the residual's variance over that expected of an entry.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from calibration.look import Look, wavefront
from calibration.solver import solve_gains
from calibration.table import Coupling, Point
from drivers.array.free_array import nearest_neighbours_m
from drivers.array.geometry import Direction, Element, Grid
from drivers.support.numpy_types import Complexes, Mask

_NEIGHBOUR_SPACINGS = 1.5  # takes in a grid's diagonals
_SPARE_DIRECTIONS = 2  # beyond a row's unknowns: one to leave out, and one for a residual
_MOST_UNKNOWNS = 700  # solved once per direction; enough for the neighbours on 9x9
_EXPECTED_ENTRY = 0.2  # -14 dB
_FIRST_RESIDUAL = 0.03
_LEAST_RESIDUAL = 1e-4


class CouplingFit:
    """`coupled` marks the entries that are fitted."""

    def __init__(
        self,
        elements: Sequence[Element],
        coupled: Mask,
        seen: Sequence[tuple[Direction | None, Complexes, Complexes]],
    ) -> None:
        self._elements, self._seen = tuple(elements), seen
        self._rows, self._columns = np.nonzero(coupled)
        self._total = sum(self._form(wave, shown) for _, wave, shown in seen)

    def without(self, left_out: Direction | None) -> Coupling:
        """From all the looks but those from this direction."""
        dropped = [self._form(wave, y) for source, wave, y in self._seen if source == left_out]
        form, diagonal = self._total - sum(dropped), self._rows == self._columns
        count = len(self._elements)
        dof = max(1, (len(self._seen) - len(dropped)) * (count - 1) - len(diagonal))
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

    def _form(self, wave: Complexes, shown: Complexes) -> Complexes:
        across = np.eye(len(shown)) - np.outer(shown, shown.conj()) / np.vdot(shown, shown)
        terms = wave[self._columns]
        return np.asarray(across[self._rows[:, None], self._rows] * np.outer(terms.conj(), terms))


def coupling_fits(
    grid: Grid, looks: Sequence[Look], gains: Point
) -> Iterator[tuple[str, CouplingFit]]:
    """Between neighbours and between all, where these looks are enough for that."""
    elements = sorted({path.element for path in set(gains.gains) - gains.dead})
    directions = len({look.source for look in looks} - {None})
    if len(elements) > _MOST_UNKNOWNS or directions < 2 + _SPARE_DIRECTIONS:
        return
    positions_m = grid.positions_m(elements)
    apart_m = np.linalg.norm(positions_m[:, None] - positions_m, axis=2)
    near = apart_m <= _NEIGHBOUR_SPACINGS * np.median(nearest_neighbours_m(positions_m))
    patterns = {"neighbour coupling": near} if not near.all() else {}
    patterns["coupling"] = np.ones_like(near)
    seen = None
    for name, coupled in patterns.items():
        needed = coupled.sum(axis=1).max() + _SPARE_DIRECTIONS
        if directions < needed or coupled.sum() > _MOST_UNKNOWNS:
            continue
        seen = seen or [
            (look.source, wavefront(positions_m, look.source, look.radio.carrier_hz), shown)
            for look in looks
            if look.source and (shown := _shown(grid, look, gains, elements)) is not None
        ]
        if len({source for source, _, _ in seen}) >= needed:
            yield name, CouplingFit(elements, coupled, seen)


def _shown(grid: Grid, look: Look, gains: Point, elements: Sequence[Element]) -> Complexes | None:
    """Each element's signal with its paths' gains taken out, or None if the look lacks one."""
    dead = gains.dead
    sightings = replace(look, source=None).sightings(grid)
    solved = solve_gains(sightings, lambda path: None if path in dead else path).gains
    own: dict[Element, list[complex]] = {element: [] for element in elements}
    for path, entry in solved.items():
        own[path.element].append(entry.gain / gains.gains[path].gain)
    return np.array([np.mean(values) for values in own.values()]) if all(own.values()) else None
