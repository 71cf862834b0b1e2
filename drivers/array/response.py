"""The array response: what some elements hear of a source in a direction.

An antenna at p, seen from a source at the range R along the unit vector u, is d = |R u - p| away:

    a(u) = (R / d) exp(+j 2π/λ (R - d))        which tends to exp(+j 2π/λ p·u) far away

An element then shows a mix of all the antennas, if they are coupled, or its own antenna's value
times its measured pattern.
"""

from collections.abc import Sequence

import numpy as np

from drivers.array.antennas import Antennas, Coupling, Patterns
from drivers.array.geometry import Direction, Element, Grid, wavenumber_rad_m
from drivers.support.errors import InputError
from drivers.support.numpy_types import Complexes, Floats


class Response:
    """Directions are rows of two cosines. Values have a row per direction and a column per element.

    On its own it is of points at these positions; `Response.of` adds an array's real antennas.
    """

    def __init__(
        self, positions_m: Floats, carrier_hz: float, range_m: float | None = None
    ) -> None:
        wavenumber = wavenumber_rad_m(carrier_hz)
        self._positions: Floats = positions_m.T * wavenumber
        self._range = None if range_m is None else range_m * wavenumber
        self._mixing: Complexes | None = None
        self._patterns: Patterns | None = None
        self._columns: list[int] = []
        self._axes: Floats = np.eye(2)
        if (
            range_m is not None
            and not (reach_m := np.hypot(*positions_m.T).max()) < range_m < np.inf
        ):
            raise InputError(
                f"a range of {range_m:g} m is not beyond the array, which reaches {reach_m:.2f} m "
                "from its origin. Give the range in metres."
            )

    @classmethod
    def of(
        cls,
        grid: Grid,
        elements: Sequence[Element],
        carrier_hz: float,
        range_m: float | None = None,
        antennas: Antennas | None = None,
    ) -> "Response":
        """Its cosines are along the grid's `axes`."""
        heard = antennas.elements if isinstance(antennas, Coupling) else elements
        response = cls(grid.positions_m(heard) @ grid.axes.T, carrier_hz, range_m)
        if antennas is not None:
            numbers = {element: number for number, element in enumerate(antennas.elements)}
            response._columns = [numbers[element] for element in elements]
        if isinstance(antennas, Coupling):
            response._mixing = antennas.matrix[response._columns].T
        else:
            response._patterns, response._axes = antennas, grid.axes
        return response

    @property
    def is_plane(self) -> bool:
        return self._range is None and self._mixing is None and not self.is_measured

    @property
    def is_measured(self) -> bool:
        return self._patterns is not None

    def at(self, cosines: Floats) -> Complexes:
        return self._shown(self._waves(cosines)[0], cosines)

    def slopes(self, cosines: Floats) -> Complexes:
        """The derivatives in each cosine, as (directions, 2, elements)."""
        waves, rates = self._waves(cosines)
        slopes = self._shown((waves * rates * self._positions[:, None]), cosines).transpose(1, 0, 2)
        if self._patterns is not None:
            own = self._patterns.slopes(cosines @ self._axes)[:, :, self._columns]
            slopes = slopes + (self._axes @ own) * waves[:, None]
        return slopes

    def variance(self, cosines: Floats) -> float:
        """What a measured pattern leaves unknown of each value, in one direction."""
        return 0.0 if self._patterns is None else self._patterns.variance(cosines @ self._axes)

    def _waves(self, cosines: Floats) -> tuple[Complexes, Complexes | complex]:
        """At each antenna, and the derivative of its logarithm in p·u."""
        along = cosines @ self._positions
        if self._range is None:
            return np.exp(1j * along), 1j
        shortfall = 2.0 * self._range * along - (self._positions**2).sum(axis=0)
        distances = np.sqrt(np.maximum(self._range**2 - shortfall, 1e-12))
        leads = shortfall / (self._range + distances)  # R - d, with no digits lost at a long range
        nearness = self._range / distances
        return nearness * np.exp(1j * leads), nearness * (1j + 1.0 / distances)

    def _shown(self, waves: Complexes, cosines: Floats) -> Complexes:
        if self._patterns is not None:
            return np.asarray(waves * self._patterns.at(cosines @ self._axes)[:, self._columns])
        return waves if self._mixing is None else np.asarray(waves @ self._mixing)


def wave_from(
    source: Direction | None,
    grid: Grid,
    elements: Sequence[Element],
    carrier_hz: float,
    antennas: Antennas | None = None,
) -> Complexes:
    """No source means a splitter, which feeds every path alike and bypasses the antennas."""
    if source is None:
        return np.ones(len(elements), complex)
    response = Response.of(grid, elements, carrier_hz, source.range_m, antennas)
    return np.asarray(response.at(grid.cosines_of(source)[None])[0])
