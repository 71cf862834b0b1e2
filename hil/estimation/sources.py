"""How many sources a covariance holds, where they are, and how far to trust each."""

import math
from dataclasses import dataclass

import numpy as np

from drivers.array.geometry import Direction, angles_deg
from drivers.pilot.cfar import noise_ceiling
from drivers.support.errors import InputError
from drivers.support.numpy_types import Complexes, Floats, Mask
from hil.estimation.aperture import Aperture
from hil.estimation.bearing import Bearing
from hil.estimation.error_bar import angle_errors
from hil.estimation.mixture import Mixture, Response
from hil.estimation.snapshot import Method
from hil.estimation.surface import Mixing
from hil.estimation.verdict import NEAR_BORESIGHT_DEG, TOLERANCE_DEG

MOST_COUNTED = 6
_SPARE_CHANNELS = 2  # with fewer beyond the sources, other directions fit as well
_SPARE_SOURCES = 2  # fitted beyond those asked for, if these leave a misfit
_DEAD_SHARE = 0.01  # of the median channel's power
_FALSE_SOURCE_NATS = 6.0  # noise passes for one more source about once in 400
_SURE_NATS = 3.0
_MISFIT = 2.0  # a dispersion that chance does not reach
_GAIN_PASSES, _GAINS_SETTLED = 60, 1e-3
_ALIKE = 0.97


def most_sources(channels: int) -> int:
    return channels - _SPARE_CHANNELS


@dataclass(frozen=True)
class _Choice:
    """`score` is the log-likelihood, less what its free parameters would earn on noise."""

    mixture: Mixture
    score: float
    dispersion: float
    is_unsure: bool


def find_sources(
    covariance: Complexes,
    snapshots: int,
    mixing: Mixing,
    count: int | None,
    method: Method = "ml",
    tolerance_deg: float = TOLERANCE_DEG,
) -> list[Bearing]:
    """The strongest first. With no `count`, as many as stand clear of noise and misfit."""
    live = _live_channels(covariance)
    if (count or 1) > most_sources(int(live.sum())):
        raise InputError(
            f"{count or 1} sources need {(count or 1) + _SPARE_CHANNELS} working elements sampled "
            f"together, and there are {live.sum()}"
        )
    covariance, weights = covariance[np.ix_(live, live)], mixing.weights[live]
    covariance = covariance / covariance.diagonal().real.mean()
    own_rad = mixing.positions.T[np.abs(weights).argmax(axis=1)]
    response = Response(Aperture([own_rad], [1.0]), mixing.positions.T, weights)
    choice = _fitted(response, covariance, snapshots, count, free_gains=False)
    if choice.dispersion > 1.0 + 1.0 / len(covariance):
        scaled = _fitted(response, covariance, snapshots, count, free_gains=True)
        choice = max(choice, scaled, key=lambda own: own.score)
    likeliest = mixture = choice.mixture
    if method == "music" and len(mixture.points):
        mixture = mixture.by_music()
    flags = ("count_unsure",) * choice.is_unsure + ("weak_path",) * (not live.all())
    information = likeliest.information(snapshots)
    bounds = np.linalg.inv(information + 1e-9 * np.eye(len(information)))
    bearings = []
    for index in np.argsort(-likeliest.waves.diagonal().real)[:count].tolist():
        point = mixture.points[index]
        bound = bounds[2 * index : 2 * index + 2, 2 * index : 2 * index + 2]
        moved = point - likeliest.points[index]  # MUSIC is pulled aside by coherent sources
        spread = max(1.0, choice.dispersion) * bound + np.outer(moved, moved)
        is_real = _is_needed(likeliest, index, snapshots, choice.dispersion)
        limit_deg = tolerance_deg * is_real
        bearings.append(_bearing(likeliest, index, point, (spread, bound), flags, limit_deg))
    return bearings


def _live_channels(covariance: Complexes) -> Mask:
    powers = covariance.diagonal().real
    return np.asarray(powers > _DEAD_SHARE * np.median(powers))


def _price_nats(response: Response, count: int) -> float:
    """What the last of so many sources earns on noise, with the search for it."""
    return float(noise_ceiling(count, _FALSE_SOURCE_NATS + math.log(len(response.sky) / 9.0)))


def _fitted(
    response: Response, covariance: Complexes, snapshots: int, count: int | None, free_gains: bool
) -> _Choice:
    """With `free_gains`, each channel is scaled until its power is the model's."""
    channels, powers = len(covariance), covariance.diagonal().real
    gains = np.sqrt(powers) if free_gains else np.ones(channels)
    mixture = Mixture(response, covariance / np.outer(gains, gains), np.zeros((0, 2)))
    fits: list[tuple[Mixture, float, float]] = []
    price = float(channels * free_gains)
    for number in range(
        1 + min(count + _SPARE_SOURCES if count else MOST_COUNTED, most_sources(channels))
    ):
        if number:
            mixture, price = mixture.grown(), price + _price_nats(response, number)
        for _ in range(_GAIN_PASSES * free_gains * bool(number)):
            before, gains = gains, np.sqrt(powers / mixture.model.diagonal().real)
            mixture = Mixture(
                response, covariance / np.outer(gains, gains), mixture.points
            ).refined()
            if np.ptp(gains / before) < _GAINS_SETTLED:
                break
        fits.append((mixture, snapshots * (mixture.nats - 2.0 * np.log(gains).sum()), price))
        in_vain = number and fits[-1][1] - fits[-2][1] < _price_nats(response, number)
        if (number >= count if count else in_vain) and mixture.dispersion(snapshots) < _MISFIT:
            break
    # What even the fullest model leaves is misfit, and a source must stand clear of that too.
    misfit = mixture.dispersion(snapshots)
    scores = [nats / (misfit if misfit > _MISFIT else 1.0) - own for _, nats, own in fits]
    best = (count or 0) + int(np.argmax(scores[count or 0 :]))
    mixture, nats, price = fits[best]
    dispersion = mixture.dispersion(snapshots)
    is_close = scores[best] - sorted(scores)[-2] < _SURE_NATS
    return _Choice(
        mixture, nats - price, dispersion, count is None and bool(is_close or dispersion > _MISFIT)
    )


def _is_needed(mixture: Mixture, index: int, snapshots: int, dispersion: float) -> bool:
    without = mixture.moved(np.delete(mixture.points, index, 0)).refined()
    gain = snapshots * (mixture.nats - without.nats) / (dispersion if dispersion > _MISFIT else 1.0)
    return gain > _price_nats(mixture.response, len(mixture.points))


def _bearing(
    mixture: Mixture,
    index: int,
    point: Floats,
    covariances: tuple[Floats, Floats],
    flags: tuple[str, ...],
    tolerance_deg: float,
) -> Bearing:
    azimuth_deg, polar_deg = angles_deg(*point)
    bar = angle_errors((point[0], point[1]), *covariances)
    rivals = tuple(Direction.from_cosines(*alias) for alias in mixture.aliases(index, _ALIKE))
    doubts = {
        "ambiguous": bool(rivals),
        "poor_fit": bar.radius95_deg > tolerance_deg,
        "near_boresight": polar_deg < NEAR_BORESIGHT_DEG,
        "near_horizon": bar.reaches_horizon,
    }
    power = max(mixture.waves[index, index].real, 1e-30)
    left = np.linalg.norm(mixture.covariance - mixture.model) / (power * len(mixture.model))
    return Bearing(
        azimuth_deg=azimuth_deg,
        polar_deg=polar_deg,
        sigma_deg=bar.sigma_deg,
        polar_sigma_deg=bar.polar_sigma_deg,
        bound_deg=bar.bound_deg,
        cosine_sigma=math.hypot(bar.across, bar.along),
        snr_db=10.0 * math.log10(power / mixture.noise),
        misfit_deg=min(180.0, math.degrees(left)),
        flags=tuple(flag for flag, raised in doubts.items() if raised) + flags,
        rivals=rivals,
        radius95_deg=bar.radius95_deg,
    )
