"""How far a solution can be off, on the sphere."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from drivers.array.geometry import Direction, wrap_deg
from drivers.support.numpy_types import Indices
from hil.estimation.fit import Fit
from hil.estimation.reflections import LEAST_CARRIERS
from hil.estimation.solver import LEAST_PATH_ERROR_RAD, Solution
from hil.estimation.symmetric import Point, Symmetric

_UPPER_95 = 0.975  # the quantile at the top of a two-sided 95% interval
_SIGMAS_ON_A_LINE = float(ndtri(_UPPER_95))
_SIGMAS_IN_A_PLANE = math.sqrt(-2.0 * math.log(0.05))
_LIKELY_RIVAL_LOG_RATIO = math.log(19.0)  # a rival this close is the truth once in twenty times
# A reflection near the direct wave tilts the phase across the array, which leaves no residual and
# which no number of elements averages out. This share of the reflected power is taken to do so.
# These three are fitted to simulated rooms, so that the radius covers about 95%.
_TILTING_SHARE = 0.16
_TILTING_SHARE_WITH_HOPS = 0.1
_COMMON_SHARE = 0.25  # of what the carriers disagree on, this much again is common to them all


class ErrorBar(NamedTuple):
    """`across` and `along` the direction are standard deviations in direction cosines."""

    sigma_deg: float
    polar_sigma_deg: float
    radius95_deg: float
    bound_deg: float
    across: float
    along: float
    reaches_horizon: bool
    azimuth_radius_deg: float  # as the residual gives it, with no allowance for few elements


def error_bar(solution: Solution, floor_deg: float, varying_share: float) -> ErrorBar:
    """The radius is at least `floor_deg`. `varying_share` of the power came from elsewhere."""
    fit, (u, v), aperture = solution.fit, solution.point, solution.surface.aperture
    covariance, bound, leverage = _covariance(solution, varying_share), fit.bound, fit.leverage
    if solution.crowding is not None:
        rows = solution.crowding.tolist()
        covariance, bound, leverage = (own.mapped(*rows) for own in (covariance, bound, leverage))
    if (u, v) != fit.point:  # by reflections taken out, or by MUSIC; either may be the nearer
        covariance = covariance.plus(Symmetric.outer(u - fit.point[0], v - fit.point[1]))
    sine, sideways, outwards = _frame(u, v)
    (across2, cross, along2), bound2 = covariance.mapped(sideways, outwards), bound.along(*sideways)
    across, along = math.sqrt(max(across2, bound2)), math.sqrt(abs(along2))
    sigmas_rad = [across, _polar_sigma_rad(along, sine)]
    correlation = cross / (across * along or 1.0)
    is_round = aperture.sine is not None  # then every angle is one of azimuth
    sigmas_rad[1] *= not is_round
    least_deg = floor_deg * (sine if is_round else 1.0)
    for other, lead in solution.rivals:
        if lead < _LIKELY_RIVAL_LOG_RATIO:
            found, rival = Direction.from_cosines(u, v), Direction.from_cosines(*other)
            gaps_deg = (
                sine * wrap_deg(rival.azimuth_deg - found.azimuth_deg),
                rival.polar_deg - found.polar_deg,
            )
            least_deg = max(
                least_deg, abs(gaps_deg[0]) if is_round else found.separation_deg(rival)
            )
            sigmas_rad = [
                math.hypot(s, math.radians(gap) / _SIGMAS_ON_A_LINE)
                for s, gap in zip(sigmas_rad, gaps_deg, strict=True)
            ]
            correlation = 0.0
    radius_rad = _radius(sigmas_rad[0], sigmas_rad[1], correlation)
    if (missing := math.radians(least_deg) ** 2 - radius_rad**2) > 0.0:
        spread = _SIGMAS_ON_A_LINE if is_round else _SIGMAS_IN_A_PLANE
        sigmas_rad = [math.sqrt(s * s + missing / spread**2) for s in sigmas_rad]
        radius_rad = math.radians(least_deg)
    # Even a phase error too small to show moves the angle far near the horizon.
    hidden = math.sqrt(abs(along2 + leverage.along(*outwards) * LEAST_PATH_ERROR_RAD**2))
    bound_deg = _azimuth_deg(math.sqrt(abs(bound2)), sine)
    if aperture.is_line:
        bound_deg = _azimuth_deg(math.sqrt(abs(bound.xx + bound.yy)), math.sqrt(1.0 - sine**2))
    return ErrorBar(
        sigma_deg=_azimuth_deg(sigmas_rad[0], sine),
        polar_sigma_deg=0.0 if is_round else math.degrees(sigmas_rad[1]),
        radius95_deg=min(180.0, math.degrees(radius_rad / sine if is_round else radius_rad)),
        bound_deg=bound_deg,
        azimuth_radius_deg=_SIGMAS_ON_A_LINE
        * _azimuth_deg(across / _widening(fit.dof) ** 0.5, sine),
        across=across,
        along=along,
        reaches_horizon=not is_round and sine + _SIGMAS_ON_A_LINE * hidden > 1.0,
    )


def noise_radius_deg(solution: Solution) -> float:
    """The 95% radius that the Cramér-Rao bound gives, with no error but noise."""
    sine, sideways, outwards = _frame(*solution.point)
    across2, cross, along2 = solution.fit.bound.mapped(sideways, outwards)
    across, along = math.sqrt(abs(across2)), math.sqrt(abs(along2))
    if solution.surface.aperture.sine is not None:
        return _SIGMAS_ON_A_LINE * _azimuth_deg(across, sine)
    correlation = cross / (across * along or 1.0)
    return math.degrees(_radius(across, _polar_sigma_rad(along, sine), correlation))


def _frame(u: float, v: float) -> tuple[float, Point, Point]:
    """The polar angle's sine, and the unit vectors in which azimuth and polar angle grow."""
    length = math.hypot(u, v)
    x, y = (u / length, v / length) if length else (0.0, 1.0)
    return min(1.0, length), (-y, x), (x, y)


def _polar_sigma_rad(along: float, sine: float) -> float:
    """Towards the horizon the sine flattens, so the interval's far side is the longer one."""
    polar, reach = math.asin(sine), _SIGMAS_ON_A_LINE * along
    sides = (math.asin(min(1.0, sine + reach)) - polar, polar - math.asin(max(-1.0, sine - reach)))
    return max(sides) / _SIGMAS_ON_A_LINE


def _covariance(solution: Solution, varying_share: float) -> Symmetric:
    """In direction cosines: noise, independent path errors, and what reflections add to those."""
    fit, aperture = solution.fit, solution.surface.aperture
    widening = _widening(fit.dof)
    path_rad2 = widening * fit.path_rad2 + fit.unsteady_rad2
    covariance = fit.covariance.plus(fit.leverage, path_rad2 - fit.assumed_rad2)
    covariance = covariance.plus(Symmetric.outer(*fit.offset))
    if not (fit.assumed_rad2 or varying_share):
        return covariance
    tilting = _TILTING_SHARE * varying_share / 2.0
    if aperture.carriers < LEAST_CARRIERS:
        # Reflections move amplitude as much as phase. Cables and a poor calibration need not.
        expected = solution.surface.levels(fit.point)[0]
        pairs = zip(solution.snapshots, aperture.parts, strict=True)
        fading = float(np.mean([np.var(np.log(own.levels()) - expected[at]) for own, at in pairs]))
        tilting += _TILTING_SHARE * widening * min(fading, 2.0 * fit.path_rad2)
    else:
        final = solution.cleaned or fit
        tilting += _TILTING_SHARE_WITH_HOPS * final.path_rad2
        covariance = covariance.plus(_scatter(final, aperture.carrier_of), _COMMON_SHARE)
    spread = np.mean([np.cov(slopes, bias=True) for slopes in fit.slopes], axis=0)
    return covariance.plus(Symmetric.of(spread).inverse(fit.freedom), tilting)


@cache
def _widening(dof: int) -> float:
    """A variance estimated from few residuals is itself unsure: widen it as Student's t does."""
    return float(stdtrit(max(1, dof), _UPPER_95) / _SIGMAS_ON_A_LINE) ** 2


def _scatter(fit: Fit, carriers: Indices) -> Symmetric:
    """The covariance of the directions that the carriers would give one by one."""
    moments = np.zeros((carriers.max() + 1, 3, 3))
    np.add.at(moments, carriers, fit.moments)
    offsets = [Symmetric.of(own).inverse(fit.freedom).times(*own[2, :2]) for own in moments]
    return Symmetric.of(np.cov(offsets, rowvar=False))


def _radius(first: float, second: float, correlation: float) -> float:
    """The circle that holds 95% of a Gaussian, within 1% between a line and a round one."""
    mean, skew = (first**2 + second**2) / 2.0, (first**2 - second**2) / 2.0
    split = math.hypot(skew, correlation * first * second)
    major, roundness = mean + split, max(0.0, mean - split) / (mean + split or 1.0)
    sigmas = _SIGMAS_ON_A_LINE + (_SIGMAS_IN_A_PLANE - _SIGMAS_ON_A_LINE) * roundness**1.5
    return float(math.sqrt(major) * sigmas)


def _azimuth_deg(across: float, sine: float) -> float:
    return math.degrees(across / sine) if across < math.pi * sine else 180.0
