"""From snapshots to the best direction and its rivals, with a path error sized by the data."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from drivers.array.response import Response
from drivers.pilot.cfar import SILENCE
from drivers.support.numpy_types import Complexes, Floats
from hil.estimation.aperture import Aperture
from hil.estimation.fit import Fit
from hil.estimation.reflections import LEAST_CARRIERS, without_reflections
from hil.estimation.search import PeakSearch
from hil.estimation.snapshot import Snapshot
from hil.estimation.surface import Surface, surface_for
from hil.estimation.symmetric import Point

# A wrong peak gets this log-likelihood lead over the true one about once in 1e5 tries at worst.
DECISIVE_LOG_RATIO = 9.0
# Even a fresh calibration leaves a few degrees, so a smaller lead over a rival proves nothing.
LEAST_PATH_ERROR_RAD = math.radians(3.0)
_MOST_PASSES = 4
_SETTLED = 0.3  # the direction hardly depends on the path error's variance within this share
_LEVEL_STEPS = 2
_MOST_RIVALS = 64
_UNKNOWN_RAD2 = math.pi**2 / 3.0  # the variance of a uniform phase
_COMMON_DOF = 15  # the common error counts as much as the residuals of a typical snapshot


class Solution(NamedTuple):
    """`fit` is of the snapshots as measured, even if reflections were taken out to find `point`.

    `rivals` are other peaks, each with the log-likelihood by which it trails. Where other sources
    were fitted too, that multiplies the error in the cosines by the matrix `crowding`.
    """

    point: Point
    fit: Fit
    surface: Surface
    snapshots: Sequence[Snapshot]
    rivals: list[tuple[Point, float]]
    cleaned: Fit | None = None
    crowding: Floats | None = None


def solve(
    aperture: Aperture,
    snapshots: Sequence[Snapshot],
    responses: Sequence[Response],
    decisive_log_ratio: float = DECISIVE_LOG_RATIO,
) -> Solution:
    """There is a response for each snapshot."""
    surface_of = partial(surface_for, aperture, responses)
    surface, search, fit = _settle(surface_of, snapshots)
    if surface.counts_levels:  # what the patterns leave unknown depends on where the source is
        snapshots = [_doubting(s, r, fit.point) for s, r in zip(snapshots, responses, strict=True)]
        surface, search, fit = _settle(surface_of, snapshots)
    rivals = _rivals(surface_of, surface, search, snapshots, fit, decisive_log_ratio)
    cleaned = None
    if fit.assumed_rad2 and aperture.carriers >= LEAST_CARRIERS:
        direct = without_reflections(aperture, snapshots, responses, fit.point)
        cleaned = _settle(surface_of, direct)[2] if direct else None
    return Solution((cleaned or fit).point, fit, surface, snapshots, rivals, cleaned)


def _doubting(snapshot: Snapshot, response: Response, point: Point) -> Snapshot:
    """With the variance that its response has there, half of which is in phase."""
    powers = np.abs(response.at(np.array([point]))[0]) ** 2
    added = np.minimum(response.variance(np.array(point)) / (2.0 * powers + SILENCE), _UNKNOWN_RAD2)
    stated = 0.0 if snapshot.uncertainty is None else snapshot.uncertainty
    return replace(snapshot, uncertainty=stated + added)


def _settle(
    surface_of: Callable[[Sequence[Complexes]], Surface], snapshots: Sequence[Snapshot]
) -> tuple[Surface, PeakSearch, Fit]:
    """Start with no path error, which is right in free space. Raise it until the residual fits."""
    path_rad2, shares, variances = 0.0, [1.0] * len(snapshots), [0.0] * len(snapshots)
    for _ in range(_MOST_PASSES):
        correlations, informations = zip(*map(Snapshot.allowing, snapshots, variances), strict=True)
        surface = surface_of(correlations)
        search = PeakSearch(surface)
        fit = Fit(surface, snapshots, informations, search.within(0.0)[0].point, path_rad2)
        for _ in range(_LEVEL_STEPS * surface.counts_levels):  # the search went by phase alone
            point = surface.aperture.confined(*np.add(fit.point, fit.offset).tolist())
            fit = Fit(surface, snapshots, informations, point, path_rad2)
        if not (path_rad2 or fit.misfit_is_real):
            break
        earlier, shares = shares, _shares_of_the_error(fit, shares) if path_rad2 else shares
        changes = np.divide(shares, earlier) * fit.path_rad2 - path_rad2
        if np.abs(changes).max() < _SETTLED * path_rad2:
            break
        path_rad2, variances = fit.path_rad2, [fit.path_rad2 * share for share in shares]
    return surface, search, fit


def _shares_of_the_error(fit: Fit, assumed: Sequence[float]) -> list[float]:
    """A carrier on which the direct wave has faded has larger errors than the rest.

    Each snapshot's own residual is blended with the common one, as Student's t would have it.
    """
    residuals = np.array([moments[2, 2] for moments in fit.moments]) * assumed
    dof = np.array([slopes.shape[1] - 1 for slopes in fit.slopes])
    own = residuals * (dof.sum() / residuals.sum())
    return list((own + _COMMON_DOF) / (dof + _COMMON_DOF))


def _rivals(
    surface_of: Callable[[Sequence[Complexes]], Surface],
    surface: Surface,
    search: PeakSearch,
    snapshots: Sequence[Snapshot],
    fit: Fit,
    decisive_log_ratio: float,
) -> list[tuple[Point, float]]:
    """The peaks that come within `decisive_log_ratio` once the paths are allowed their error."""
    path_rad2 = max(fit.path_rad2 + fit.unsteady_rad2, LEAST_PATH_ERROR_RAD**2)
    # No eigenvalue of the information exceeds twice its largest entry (Gershgorin).
    inflation = 1.0 + 2.0 * max(0.0, path_rad2 - fit.assumed_rad2) * fit.greatest_degree
    best, *others = search.within(min(decisive_log_ratio * inflation, surface.greatest_height))
    if not others:
        return []
    wary = surface_of([snapshot.allowing(path_rad2)[0] for snapshot in snapshots])
    top = wary.probe(best.point)[0]
    leads = ((other.point, top - wary.probe(other.point)[0]) for other in others[:_MOST_RIVALS])
    return [(point, lead) for point, lead in leads if lead < decisive_log_ratio]
