"""Everything about a collection of dwells that does not depend on their samples."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import TypeVar, cast

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from drivers.support.errors import InputError
from drivers.support.numpy_types import Complexes, Floats, Indices

Values = TypeVar("Values", Floats, Complexes)
MAX_SPAN_WAVELENGTHS = 128
_POINTS_PER_FRINGE = 6
_LEAST_HALF_POINTS = 6
_BASELINE_RESOLUTION_RAD = 1e-9


class Aperture:
    """Channels are listed dwell after dwell, and a pair is two channels of one dwell.

    Lengths are in radians of carrier phase. `path_ids` marks channels that are the same physical
    path, whose error therefore repeats.
    """

    def __init__(
        self, positions_rad: Floats, sizes: Sequence[int], path_ids: Sequence[int] | None = None
    ) -> None:
        self.positions = np.ascontiguousarray(positions_rad.T)
        self.sizes = np.array(sizes)
        self.starts: Indices = np.cumsum(self.sizes) - self.sizes
        self.dwell_of: Indices = np.repeat(np.arange(len(sizes)), self.sizes)
        self.dof = len(positions_rad) - len(sizes) - 2
        self.path_ids: Indices | None = None
        self.path_dof = self.dof  # the residuals left when repeats of a path count once
        if path_ids is not None and len(set(path_ids)) < len(path_ids):
            ids = np.array(path_ids)
            links = coo_array(
                (np.ones(len(ids)), (ids, ids[self.starts[self.dwell_of]])), (ids.max() + 1,) * 2
            )
            self.path_dof = links.shape[0] - connected_components(links, directed=False)[0] - 2
            # With none left, a residual can only be noise or movement, which no path repeats.
            self.path_ids = ids if self.path_dof > 0 else None
        self._find_baselines(positions_rad)
        self._require_usable()
        self._lay_search_grid()

    def _find_baselines(self, positions: Floats) -> None:
        """Sort the pairs so that those with equal baselines can be added up in one call."""
        triangles = {size: np.triu_indices(size, 1) for size in set(self.sizes.tolist())}
        rows, columns = np.hstack([triangles[size] for size in self.sizes.tolist()])
        dwell = np.repeat(np.arange(len(self.sizes)), self.sizes * (self.sizes - 1) // 2)
        start, size = self.starts[dwell], self.sizes[dwell]
        keys = np.rint(
            (positions[start + rows] - positions[start + columns]) / _BASELINE_RESOLUTION_RAD
        )
        backwards = (keys[:, 0] < 0) | ((keys[:, 0] == 0) & (keys[:, 1] < 0))
        keys[backwards] *= -1
        order = np.lexsort(keys.T)
        rows, columns = np.where(backwards, (columns, rows), (rows, columns))
        block_start = (np.cumsum(self.sizes**2) - self.sizes**2)[dwell]
        self.first: Indices = (start + rows)[order]
        self.second: Indices = (start + columns)[order]
        self.covariance_index: Indices = (block_start + rows * size + columns)[order]
        changes = np.diff(keys[order], axis=0, prepend=np.nan).any(axis=1)
        self.baseline_starts: Indices = np.flatnonzero(changes)
        heads = self.baseline_starts
        self.baselines: Floats = positions[self.first[heads]] - positions[self.second[heads]]

    def _require_usable(self) -> None:
        (xx, xy), (_, yy) = self.baselines.T @ self.baselines
        if not xx * yy - xy * xy > 1e-9 * (xx + yy) ** 2:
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
        # A cell belongs to the sky if any part of it does.
        inner_u = np.maximum(np.abs(self.u_axis) - self.steps[0] / 2, 0.0)
        inner_v = np.maximum(np.abs(self.v_axis) - self.steps[1] / 2, 0.0)
        outside = inner_u[:, None] ** 2 + inner_v**2 > 1.0
        self.sky_mask = np.where(outside, -np.inf, 0.0)

    def dwell_sums(self, values: Values) -> Values:
        """Each channel's value, on the last axis, replaced with the total of its dwell."""
        return cast(Values, np.add.reduceat(values, self.starts, -1).take(self.dwell_of, -1))

    @cached_property
    def baseline_moments(self) -> Floats:
        """Rows 1, x, y, xx, xy, yy: what a value, a gradient and a Hessian are sums of."""
        return moments_of(*self.baselines.T)

    def turns(self, u: Floats, v: Floats) -> tuple[Complexes, Complexes]:
        """exp(-j u x) and exp(-j v y), with a row per cosine and a column per baseline (x, y)."""
        x, y = self.baselines.T
        return np.exp(-1j * np.outer(u, x)), np.exp(-1j * np.outer(v, y))

    @cached_property
    def grid_turns(self) -> tuple[Complexes, Complexes]:
        return self.turns(self.u_axis, self.v_axis)


def moments_of(x: Floats, y: Floats) -> Floats:
    return np.array([np.ones_like(x), x, y, x * x, x * y, y * y])
