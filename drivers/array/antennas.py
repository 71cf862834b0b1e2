"""How real antennas depart from points: by their coupling, or by patterns that were measured.

Element n hears a plane wave from the unit vector u times 1 + g_n(u). Each departure g_n is a
Gaussian process, which is kernel ridge regression with an error bar. From the measured directions
u_i, their kernel matrix K and the departures G found there,

    k(u, u') = 1 + exp(-|u - u'|² / 2 width²)
    g(u) = k(u)ᵀ (K + ridge I)⁻¹ G
    its variance = scale (2 - k(u)ᵀ (K + ridge I)⁻¹ k(u))

Away from the measured directions g fades to a constant, and its variance grows. See chapters 2 and
5 of C. Rasmussen and C. Williams, "Gaussian Processes for Machine Learning", MIT Press, 2006.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular

from drivers.array.geometry import Element
from drivers.support.numpy_types import Complexes, Floats

# Direction cosines flatten at the horizon, where a pattern's slope in them has no bound.
_LEAST_HEIGHT = 0.02
_KEPT_GRIDS = 32
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Coupling:
    """Element i shows Σ_j entries[i][j] times the wave at element j, before its path's gain."""

    elements: tuple[Element, ...]
    entries: tuple[tuple[complex, ...], ...]

    @classmethod
    def of(cls, elements: Sequence[Element], matrix: Complexes) -> "Coupling":
        return cls(tuple(elements), tuple(map(tuple, matrix.tolist())))

    @cached_property
    def matrix(self) -> Complexes:
        return np.array(self.entries, complex)


@dataclass(frozen=True, eq=False)
class Patterns:
    """`departures` has a row for each direction in `cosines`, and a column for each element.

    A bearing's 95% radius is at least `radius_deg` times the standard deviation of g there.
    """

    elements: tuple[Element, ...]
    cosines: Floats
    departures: Complexes
    width: float
    ridge: float
    scale: float
    radius_deg: float = 0.0
    _grids: dict[bytes, Complexes] = field(default_factory=dict, init=False, repr=False)

    def at(self, cosines: Floats) -> Complexes:
        """1 + g, with a row per direction. A search asks for the same grid again and again."""
        if (values := self._grids.get(key := cosines.tobytes())) is None:
            values = 1.0 + kernel(cosines, self.cosines, self.width) @ self._weights
            if len(cosines) > _KEPT_GRIDS > len(self._grids):
                self._grids[key] = values
        return values

    def slopes(self, cosines: Floats) -> Complexes:
        """Of g in each cosine, as (directions, 2, elements)."""
        here, there = unit_vectors(cosines), unit_vectors(self.cosines)
        towards = (there - here[:, None]).transpose(0, 2, 1) / self.width**2
        rise = -cosines / np.maximum(here[:, 2:], _LEAST_HEIGHT)
        pulls = towards[:, :2] + rise[:, :, None] * towards[:, 2:]
        near = kernel(cosines, self.cosines, self.width) - 1.0
        return np.asarray((pulls * near[:, None]) @ self._weights)

    def variance(self, cosines: Floats) -> float:
        """Of any element's g in one direction."""
        near = kernel(cosines[None], self.cosines, self.width)[0]
        known = solve_triangular(self._factor, near, lower=True, check_finite=False)
        return self.scale * max(_ROUNDING, 2.0 - float(known @ known))

    @cached_property
    def _factor(self) -> Floats:
        matrix = kernel(self.cosines, self.cosines, self.width)
        return np.asarray(cholesky(matrix + self.ridge * np.eye(len(matrix)), lower=True))

    @cached_property
    def _weights(self) -> Complexes:
        return np.asarray(cho_solve((self._factor, True), self.departures))


Antennas = Coupling | Patterns


def unit_vectors(cosines: Floats) -> Floats:
    heights = np.sqrt(np.maximum(1.0 - (cosines**2).sum(axis=1), 0.0))
    return np.column_stack([cosines, heights])


def kernel(first: Floats, second: Floats, width: float) -> Floats:
    here, there = unit_vectors(first), unit_vectors(second)
    squares = (here**2).sum(axis=1)[:, None] + (there**2).sum(axis=1) - 2.0 * here @ there.T
    return np.asarray(1.0 + np.exp(squares / (-2.0 * width**2)))
