"""How well a direction explains the snapshots' phases, linearised about that direction.

With r the residual phases, J their slopes in (u, v) and M a snapshot's information, summed over
the snapshots:

    H = Jᵀ M J        g = Jᵀ M r        chi² = rᵀ M r - gᵀ H⁻¹ g

H⁻¹ is the direction's covariance if M is right, and chi² then follows its distribution. What it has
beyond that is put down to the paths. Each rad² of their error adds tr M - tr(H⁻¹ Q) to chi², and
H⁻¹ Q H⁻¹ to the covariance, where Q = Jᵀ M M J.

Noise moves the logarithm of an amplitude as it does a phase. So where the antennas' patterns were
measured, the levels are a second set of residuals, with the same M.
"""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy.special import chdtri

from drivers.support.numpy_types import Floats
from hil.estimation.snapshot import Snapshot
from hil.estimation.surface import Point, Surface

_MISFIT_CHANCE = 1e-4  # how often noise alone leaves a residual that counts as real
_LEAST = math.ulp(0.0) ** 0.5


class Fit:
    """`informations` were worked out for a path error of `assumed_rad2`.

    `path_rad2` is the error that the residual asks for. `moments` holds [J r]ᵀ M [J r] for each
    snapshot, and `offset` is H⁻¹ g: where these weights would have put the direction.
    `greatest_degree` is the largest entry of any M.
    """

    def __init__(
        self,
        surface: Surface,
        snapshots: Sequence[Snapshot],
        informations: Sequence[Floats],
        point: Point,
        assumed_rad2: float,
    ) -> None:
        self.point, self.assumed_rad2 = point, assumed_rad2
        self.moments: list[Floats] = []
        self.slopes: list[Floats] = []
        aperture, (leads, slopes) = surface.aperture, surface.phases(point)
        self._freedom = aperture.freedom(point) if aperture.dimensions == 1 else None
        levels = surface.levels(point) if surface.counts_levels else None
        squares = ideal = np.zeros((2, 2))
        exposure = misclosure = self.greatest_degree = 0.0
        for snapshot, information, part in zip(
            snapshots, informations, aperture.parts, strict=True
        ):
            turned = snapshot.phasors * np.exp(leads[part] * -1j)
            turned *= turned.dot(information.diagonal()).conjugate()
            kinds = [(slopes[:, part], np.arctan2(turned.imag, turned.real))]
            if levels is not None:
                kinds.append((levels[1][:, part], np.log(snapshot.levels()) - levels[0][part]))
            degrees, moments = information.diagonal().tolist(), np.zeros((3, 3))
            for own, residuals in kinds:
                rows = np.concatenate((own, residuals[None]))
                pulls = rows.dot(information)
                moments += pulls.dot(rows.T)
                squares = squares + pulls[:2].dot(pulls[:2].T)
                ideal = ideal + own.dot(snapshot.information).dot(own.T) * snapshot.loss
                exposure += sum(degrees)
            self.moments.append(moments)
            self.slopes.append(slopes[:, part])
            self.greatest_degree = max(self.greatest_degree, *degrees)
            misclosure += snapshot.misclosure
        total = sum(self.moments[1:], self.moments[0])
        self.covariance, self.bound = self.inverse(total[:2, :2]), self.inverse(ideal)
        self.offset: Floats = self.covariance.dot(total[:2, 2])
        absorbed = self.covariance.dot(squares)
        self.leverage: Floats = absorbed.dot(self.covariance)
        self.chi_squared = float(total[2, 2] - self.offset.dot(total[:2, 2]))
        self.dof = (len(leads) - len(snapshots)) * (1 + surface.counts_levels) - aperture.dimensions
        self.path_rad2, self.misfit_is_real = assumed_rad2, False
        if self.dof > 0:
            exposed = max(exposure - absorbed.item(0) - absorbed.item(3), 1e-12 * exposure)
            self.path_rad2 = max(0.0, assumed_rad2 + (self.chi_squared - self.dof) / exposed)
            self.misfit_is_real = _is_beyond_chance(self.chi_squared, self.dof)
        # Paths that differ from one dwell to the next: something moved, or a switch did not.
        loops = sum(snapshot.loops for snapshot in snapshots)
        self.unsteady_rad2 = 0.0
        if loops and _is_beyond_chance(misclosure, loops):
            typical = np.median(np.concatenate([s.information.diagonal() for s in snapshots]))
            self.unsteady_rad2 = float((misclosure / loops - 1.0) / typical)

    def inverse(self, matrix: Floats) -> Floats:
        """Of an information, within the ways in which the direction is free to move."""
        if self._freedom is None:
            return _inverse(matrix)
        along = self._freedom
        return np.asarray(along.T @ along / max((along @ matrix @ along.T).item(), _LEAST))


def _is_beyond_chance(chi_squared: float, dof: int) -> bool:
    return chi_squared > _chance_limit(dof)


@cache
def _chance_limit(dof: int) -> float:
    return float(chdtri(dof, _MISFIT_CHANCE))


def _inverse(matrix: Floats) -> Floats:
    """Of a symmetric 2x2 matrix. One that is singular to rounding gets a huge inverse."""
    (xx, xy), (_, yy) = matrix.tolist()
    determinant = max(xx * yy - xy * xy, 1e-14 * (xx + yy) ** 2, _LEAST)
    return np.array(((yy / determinant, -xy / determinant), (-xy / determinant, xx / determinant)))
