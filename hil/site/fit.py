"""The place that a set of bearings points to.

Each bearing misses the source by an angle, scaled by its own error bar. Indoors a few are far off,
so the misses are taken to follow Student's t with 3 degrees of freedom, and the fit minimises

    Σ (3 + k) / 2 · log(1 + miss² / 3)        for bearings of k angles each

by reweighted least squares from several starts (K. L. Lange, R. J. A. Little and J. M. G. Taylor,
"Robust statistical modeling using the t distribution", JASA 84(408), 1989). The covariance is that
of the last weighted step, widened if the misses are larger than the error bars say.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from drivers.support.errors import NoSignalError
from drivers.support.numpy_types import Floats
from hil.site.rays import Ray, radius95

_DOF = 3.0
_DISAGREEING = {1: 15.1, 2: 18.4}  # chi-squared of one angle and of two, passed once in 10,000
_STARTS, _STEPS = 6, 60
_RANGES = np.geomspace(0.02, 50.0, 24)  # in the site's own size: where to try along each ray
_FARTHEST = 1000.0
_RIVAL_COST = 4.0  # a log-likelihood ratio under which another place is not ruled out
_WEAK_RADIUS = 0.5  # of the range: beyond this the error is no longer an ellipse
_LEVEL_SINE = math.sin(math.radians(5.0))
# A bearing's radius allows for these.
_HARMLESS_FLAGS = {"near_boresight", "near_horizon", "no_redundancy", "low_snr"}


@dataclass(frozen=True)
class Fit:
    position_m: Floats
    covariance_m2: Floats
    radius95_m: float
    flags: tuple[str, ...]
    disagreeing: tuple[Ray, ...]


def fit_position(rays: Sequence[Ray], height_m: float | None) -> Fit:
    """NoSignalError if the rays fix no place."""
    if height_m is None and rays and all(map(_is_level, rays)):
        height_m = float(np.mean([ray.station.position_m[2] for ray in rays]))
    unknowns = 3 if height_m is None else 2
    if _angles(rays) < unknowns:
        raise NoSignalError(
            f"too few bearings: {len(rays)} gave {_angles(rays)} of the {unknowns} angles that a "
            "position needs. Add a station"
            + ", or give height_m." * (unknowns == 3)
            + "." * (unknowns == 2)
        )
    problem = _Problem(rays, height_m)
    best, *others = sorted(map(problem.descend, problem.starts()), key=problem.cost)
    squares = problem.squares(best[None])[0]
    kept = [ray for ray, own in zip(rays, squares, strict=True) if own < _DISAGREEING[ray.angles]]
    disagreeing = tuple(ray for ray in rays if ray not in kept)
    if disagreeing and (_angles(kept) <= unknowns or 2 * len(kept) <= len(rays)):
        raise NoSignalError(
            "the bearings do not meet in front of the arrays, and too few agree to tell which is "
            "wrong. Check each station's position_m, x_axis and boresight, and its calibration."
        )
    rivals = [own for own in others if problem.cost(own) < problem.cost(best) + _RIVAL_COST]
    problem = _Problem(kept, height_m)
    best = problem.descend(best) if disagreeing else best
    covariance, range_m = problem.covariance(best), problem.range_m(best)
    radius_m = radius95(covariance)
    rival_m = max((math.dist(own, best) for own in rivals), default=0.0)
    sure = [ray for ray in kept if _HARMLESS_FLAGS.issuperset(ray.bearing.flags)]
    doubts = {
        "station_disagrees": bool(disagreeing),
        "ambiguous": rival_m > radius_m,
        "weak_geometry": radius_m > _WEAK_RADIUS * range_m,
        "no_redundancy": _angles(kept) == unknowns,
        "doubtful_bearings": len(sure) < len(kept) and _angles(sure) <= unknowns,
    }
    flags = tuple(flag for flag, raised in doubts.items() if raised)
    return Fit(best, covariance, max(radius_m, rival_m), flags, disagreeing)


def _angles(rays: Sequence[Ray]) -> int:
    return sum(ray.angles for ray in rays)


def _is_level(ray: Ray) -> bool:
    """A level ring whose rig puts the source in its own plane."""
    is_flat = math.hypot(*ray.station.axes[2, :2]) < _LEVEL_SINE
    return is_flat and ray.bearing.polar_known and ray.bearing.polar_deg == 90.0


class _Problem:
    def __init__(self, rays: Sequence[Ray], height_m: float | None) -> None:
        self._rays, self._height_m = rays, height_m
        self._free = np.eye(3)[: 3 if height_m is None else 2]
        self._origins = np.array([ray.station.position_m for ray in rays])
        self._shares = np.array([_DOF + ray.angles for ray in rays])
        drop_m = 0.0 if height_m is None else np.abs(self._origins[:, 2] - height_m).max()
        self._size_m = float(max(np.ptp(self._origins, axis=0).max(), drop_m, 1e-3))

    def range_m(self, place: Floats) -> float:
        return float(np.linalg.norm(place - self._origins, axis=1).mean())

    def squares(self, places: Floats) -> Floats:
        return np.asarray((self._misses(places) ** 2).sum(axis=2))

    def cost(self, place: Floats) -> float:
        return float(self._costs(place[None])[0])

    def starts(self) -> list[Floats]:
        """The best of a lattice, of points along each ray, and of where pairs pass nearest."""
        meetings = []
        for a, b in combinations(self._rays, 2):
            gap = b.station.position_m - a.station.position_m
            along = np.linalg.lstsq(np.column_stack([a.vector, -b.vector]), gap, rcond=1e-6)[0]
            meetings.append(a.station.position_m + along[0] * a.vector)
        side = self._size_m * np.sinh(np.linspace(-2.0, 2.0, 8)) / 2.0
        lattice = np.stack(np.meshgrid(side, side, side), -1).reshape(-1, 3) + self._origins.mean(0)
        on_rays = [
            r.station.position_m + self._size_m * _RANGES[:, None] * r.vector for r in self._rays
        ]
        starts: list[Floats] = []
        for places in (np.vstack([*meetings, *on_rays]), lattice):
            if self._height_m is not None:
                places[:, 2] = self._height_m
            starts += list(places[self._costs(places).argsort()[:_STARTS]])
        return starts

    def descend(self, place: Floats) -> Floats:
        cost = self.cost(place)
        for _ in range(_STEPS):
            misses, slopes, weights = self._linearised(place)
            step = np.linalg.lstsq(
                slopes * weights[:, None] ** 0.5, -misses * weights**0.5, rcond=1e-9
            )[0]
            trials = place + 0.5 ** np.arange(-1.0, 8.0)[:, None] * (step @ self._free)
            costs = self._costs(trials)
            if not costs.min() < cost - 1e-6 or self.range_m(place) > _FARTHEST * self._size_m:
                break
            place, cost = trials[costs.argmin()], float(costs.min())
        return place

    def covariance(self, place: Floats) -> Floats:
        misses, slopes, weights = self._linearised(place)
        information = slopes.T * np.minimum(weights, 1.0) @ slopes
        spare = _angles(self._rays) - len(self._free)
        widening = max(1.0, float(misses @ misses) / spare) if spare else 1.0
        range_m = self.range_m(place)
        if (
            range_m > _FARTHEST * self._size_m
            or np.linalg.eigvalsh(information)[0] * (_FARTHEST * range_m) ** 2 < 1.0
        ):
            raise NoSignalError(
                "the bearings are parallel, or spread apart, or leave one direction open, so they "
                "fix no place. Set the stations further apart, or give height_m."
            )
        return np.asarray(self._free.T @ np.linalg.inv(information) @ self._free * widening)

    def _misses(self, places: Floats) -> Floats:
        """In sigmas, as (places, rays, 2)."""
        return np.stack([ray.miss_rad(places) / ray.sigmas_rad for ray in self._rays], axis=1)

    def _costs(self, places: Floats) -> Floats:
        return np.asarray(np.log1p(self.squares(places) / _DOF) @ self._shares / 2.0)

    def _linearised(self, place: Floats) -> tuple[Floats, Floats, Floats]:
        step_m = 1e-6 * max(self.range_m(place), self._size_m)
        here, *moved = self._misses(np.vstack([place, place + step_m * self._free]))
        weights = np.repeat(self._shares / (_DOF + (here**2).sum(axis=1)), 2)
        return here.ravel(), np.reshape(moved - here, (len(moved), -1)).T / step_m, weights
