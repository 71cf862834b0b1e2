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

from collections.abc import Sequence
from functools import cache, reduce

import numpy as np
from scipy.special import chdtri

from drivers.support.numpy_types import Floats
from hil.estimation.snapshot import Snapshot
from hil.estimation.surface import Surface
from hil.estimation.symmetric import Point, Symmetric

_MISFIT_CHANCE = 1e-4  # how often noise alone leaves a residual that counts as real
_NOTHING = Symmetric(0.0, 0.0, 0.0)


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
        self.freedom = freedom = aperture.freedom(point)
        self.greatest_degree = exposure = misclosure = loops = 0.0
        squared, counted = [], _NOTHING
        logs, log_slopes = surface.levels(point) if surface.counts_levels else (None, slopes)
        for snapshot, information, part in zip(
            snapshots, informations, aperture.parts, strict=True
        ):
            own_slopes, degrees = slopes[:, part], information.diagonal().tolist()
            turned = snapshot.phasors * np.exp(leads[part] * -1j)
            turned *= np.vdot(turned, information.diagonal())  # the common phase
            kinds = [(own_slopes, np.arctan2(turned.imag, turned.real))]
            if logs is not None:
                kinds.append((log_slopes[:, part], np.log(snapshot.levels()) - logs[part]))
            moments = []
            for own, residuals in kinds:
                rows = np.concatenate((own, residuals[None]))
                pulls = rows.dot(information)
                moments.append(ideal := pulls.dot(rows.T))
                if information is not snapshot.information:
                    ideal = rows.dot(snapshot.information).dot(rows.T)
                squared.append(pulls[:2].dot(pulls.T))
                counted = counted.plus(Symmetric.of(ideal), snapshot.loss)
                exposure += sum(degrees)
            self.moments.append(reduce(np.add, moments))
            self.slopes.append(own_slopes)
            self.greatest_degree = max(self.greatest_degree, *degrees)
            misclosure, loops = misclosure + snapshot.misclosure, loops + snapshot.loops
        (xx, xy, gu), (_, yy, gv), (_, _, misfit) = reduce(np.add, self.moments).tolist()
        self.covariance = xx, xy, yy = Symmetric(xx, xy, yy).inverse(freedom)
        self.bound = counted.inverse(freedom)
        squares = Symmetric.of(reduce(np.add, squared))
        self.offset = du, dv = self.covariance.times(gu, gv)
        self.leverage = squares.mapped((xx, xy), (xy, yy))
        self.chi_squared: float = misfit - du * gu - dv * gv
        self.dof = (len(leads) - len(snapshots)) * (1 + surface.counts_levels) - aperture.dimensions
        self.path_rad2, self.misfit_is_real = assumed_rad2, False
        if self.dof > 0:
            exposed = max(exposure - self.covariance.trace_with(squares), 1e-12 * exposure)
            self.path_rad2 = max(0.0, assumed_rad2 + (self.chi_squared - self.dof) / exposed)
            self.misfit_is_real = self.chi_squared > _chance_limit(self.dof)
        # Paths that differ from one dwell to the next: something moved, or a switch did not.
        self.unsteady_rad2 = 0.0
        if loops and misclosure > _chance_limit(loops):
            typical = np.median(np.concatenate([s.information.diagonal() for s in snapshots]))
            self.unsteady_rad2 = float((misclosure / loops - 1.0) / typical)


@cache
def _chance_limit(dof: float) -> float:
    return float(chdtri(dof, _MISFIT_CHANCE))
