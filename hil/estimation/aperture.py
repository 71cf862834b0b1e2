"""Everything about a collection of snapshots that does not depend on their samples."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from drivers.support.errors import InputError
from drivers.support.numpy_types import Complexes, Floats, Indices
from hil.estimation.symmetric import Point

MAX_SPAN_WAVELENGTHS = 128
_POINTS_PER_FRINGE = 6  # a peak then stands at most 13% above its nearest grid point on each axis
_LEAST_HALF_POINTS = 6
_FAR_BELOW = -1e35  # any height; sloping outwards, so that it has no peaks of its own
_BASELINE_RESOLUTION_RAD = 1e-9


class Aperture:
    """Paths are listed snapshot after snapshot, and `parts` slices them back.

    A pair is two paths of one snapshot. Lengths are in radians of each one's own carrier phase.
    If it is `linear`, the paths lie along x and v is not searched. With a known `polar_deg`, only
    the circle of that angle is, whose radius is `sine`.
    """

    def __init__(
        self,
        positions_m: Sequence[Floats],
        wavenumbers_rad_m: Sequence[float],
        linear: bool = False,
        polar_deg: float | None = None,
    ) -> None:
        self.is_line = linear
        self.sine = None if polar_deg is None else math.sin(math.radians(polar_deg))
        self.dimensions = 1 if linear or self.sine else 2
        sizes = np.array([len(own) for own in positions_m])
        ends = np.cumsum(sizes).tolist()
        self.parts = [
            slice(end - size, end) for end, size in zip(ends, sizes.tolist(), strict=True)
        ]
        self.wavenumbers: Floats = np.repeat(wavenumbers_rad_m, sizes)
        self.positions = np.ascontiguousarray(np.concatenate(positions_m).T * self.wavenumbers)
        self.carrier_of: Indices = np.unique(wavenumbers_rad_m, return_inverse=True)[1]
        self.carriers = int(self.carrier_of.max()) + 1
        self._find_baselines(sizes)
        self._require_usable()
        self._lay_search_grid()

    def _find_baselines(self, sizes: Indices) -> None:
        """Sort the pairs so that those with equal baselines can be added up in one call.

        `pairs` indexes the snapshots' matrices, flattened and laid end to end.
        """
        rows, columns = np.hstack([np.triu_indices(size, 1) for size in sizes.tolist()])
        start, size, block = (
            np.repeat(values, sizes * (sizes - 1) // 2)
            for values in (np.cumsum(sizes) - sizes, sizes, np.cumsum(sizes**2) - sizes**2)
        )
        points = self.positions[0] + 1j * self.positions[1]
        keys = np.rint((points[start + rows] - points[start + columns]) / _BASELINE_RESOLUTION_RAD)
        backwards = (keys.real < 0) | ((keys.real == 0) & (keys.imag < 0))
        keys[backwards] *= -1
        rows, columns = np.where(backwards, (columns, rows), (rows, columns))
        order = np.argsort(keys, kind="stable")
        self.pairs: Indices = (block + rows * size + columns)[order]
        self.baseline_starts: Indices = np.flatnonzero(np.diff(keys[order], prepend=np.nan) != 0)
        heads = order[self.baseline_starts]
        first, second = (start + rows)[heads], (start + columns)[heads]
        self.baselines: Floats = (self.positions[:, first] - self.positions[:, second]).T

    def _require_usable(self) -> None:
        (xx, xy), (_, yy) = self.baselines.T @ self.baselines
        if not self.is_line and not xx * yy - xy * xy > 1e-9 * (xx + yy) ** 2:
            raise InputError(
                "the elements sampled together give baselines along one line only, which cannot "
                "tell azimuth from polar angle. Use at least three that span the plane."
            )
        span = float(np.abs(self.baselines).max()) / math.tau
        if not 1e-3 < span <= MAX_SPAN_WAVELENGTHS:
            raise InputError(
                f"the array spans {span:.3g} wavelengths, outside 0.001 to {MAX_SPAN_WAVELENGTHS}. "
                "Check the units of the positions and the carrier."
            )

    def _lay_search_grid(self) -> None:
        """Direction cosines, fine enough for the longest baseline, with a rim outside the sky."""
        fringes = np.abs(self.baselines).max(axis=0) / math.tau
        halves = [max(_LEAST_HALF_POINTS, math.ceil(_POINTS_PER_FRINGE * f - 0.5)) for f in fringes]
        self.steps = (1.0 / halves[0], 1.0 / halves[1])
        self.u_axis, self.v_axis = (np.arange(-half - 1, half + 2) / half for half in halves)
        if self.is_line:
            self.v_axis = np.array([-2.0, 0.0, 2.0])
        # A cell belongs to the sky if any part of it does.
        inner_u = np.maximum(np.abs(self.u_axis) - self.steps[0] / 2, 0.0)
        inner_v = np.maximum(np.abs(self.v_axis) - self.steps[1] / 2, 0.0)
        outside = inner_u[:, None] ** 2 + inner_v**2 > 1.0
        depths = _FAR_BELOW * (inner_u[:, None] ** 2 + inner_v**2)
        self.sky_mask = np.where(outside, depths, 0.0).astype(np.float32)

    @cached_property
    def sky(self) -> Floats:
        """Every point of the search's grid that a source can be at, as rows of cosines."""
        if self.sine is None:
            grid = np.stack(np.meshgrid(self.u_axis, self.v_axis, indexing="ij"), axis=-1)
            return np.asarray(grid[self.sky_mask == 0.0])
        count = max(4 * _LEAST_HALF_POINTS, math.ceil(math.tau * self.sine / min(self.steps)))
        azimuths = np.arange(count) * (math.tau / count)
        return np.column_stack([self.sine * np.cos(azimuths), self.sine * np.sin(azimuths)])

    @cached_property
    def spread_rad(self) -> float:
        """The RMS change of phase over the paths, per unit of a cosine."""
        return math.sqrt(self.positions.var(axis=1).sum() / (2 - self.is_line))

    def confined(self, u: float, v: float) -> Point:
        """The nearest point that a source can be at."""
        v = 0.0 if self.is_line else v
        radius = math.hypot(u, v)
        if self.sine is None:
            return (u, v) if radius <= 1.0 else (u / radius, v / radius)
        return (u * self.sine / radius, v * self.sine / radius) if radius else (self.sine, 0.0)

    def freedom(self, point: Point) -> tuple[Point, ...]:
        """A unit vector for each way in which a source there can move."""
        if self.sine is None:
            return ((1.0, 0.0), (0.0, 1.0))[: self.dimensions]
        return ((-point[1] / self.sine, point[0] / self.sine),)

    @cached_property
    def baseline_moments(self) -> Complexes:
        """Rows 1, x, y, xx, xy, yy: what a value, a gradient and a Hessian are sums of."""
        return moments_of(*self.baselines.T).astype(complex)

    @cached_property
    def exponents(self) -> Complexes:
        """-j times the baselines."""
        return self.baselines * -1j

    def grid_point(self, flat_index: int) -> Point:
        if self.sine is not None:
            return self.sky.item(flat_index, 0), self.sky.item(flat_index, 1)
        row, column = divmod(flat_index, len(self.v_axis))
        return self.u_axis.item(row), self.v_axis.item(column)

    def turns(self, u: Floats, v: Floats) -> tuple[Complexes, Floats]:
        """exp(-j u x), a column for each baseline (x, y); and exp(+j v y), two real rows each."""
        x, y = self.baselines.T
        return np.exp(-1j * np.outer(u, x)), np.exp(1j * np.outer(v, y)).view(float).T

    @cached_property
    def grid_turns(self) -> tuple[Complexes, Floats]:
        """In single precision, which is plenty to start a search from."""
        along_u, along_v = self.turns(self.u_axis, self.v_axis)
        return along_u.astype(np.complex64), along_v.astype(np.float32, order="C")


def moments_of(x: Floats, y: Floats) -> Floats:
    return np.array([np.ones_like(x), x, y, x * x, x * y, y * y])
