"""How many sources a covariance holds, where they are, and how far to trust each."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from drivers.array.response import Response
from drivers.pilot.cfar import noise_ceiling
from drivers.pilot.reading import Reading, read_covariance
from drivers.support.errors import InputError
from drivers.support.numpy_types import Complexes, Mask
from hil.estimation.aperture import Aperture
from hil.estimation.bearing import Bearing
from hil.estimation.mixture import Mixture, Sky
from hil.estimation.snapshot import Method, join, one_dwell
from hil.estimation.solver import Solution, solve

MOST_COUNTED = 6
_SPARE_CHANNELS = 2  # with fewer beyond the sources, other directions fit as well
_SPARE_SOURCES = 2  # fitted beyond those asked for, if these leave a misfit
_DEAD_SHARE = 0.01  # of the median channel's power
_FALSE_SOURCE_RARITY = 6.0  # noise passes for one more source about once in 400
_SURE_LEAD = 3.0
_MISFIT = 2.0  # a dispersion that chance does not reach
_GAIN_PASSES, _GAINS_SETTLED = 60, 1e-3


def most_sources(channels: int) -> int:
    return channels - _SPARE_CHANNELS


@dataclass(frozen=True)
class _Choice:
    """`score` is the log-likelihood, less what its free parameters would earn on noise."""

    mixture: Mixture
    score: float
    dispersion: float
    is_unsure: bool


def _live_channels(covariance: Complexes) -> Mask:
    powers = covariance.diagonal().real
    return np.asarray(powers > _DEAD_SHARE * np.median(powers))


def find_sources(
    covariance: Complexes,
    snapshots: int,
    layout_of: Callable[[Mask], tuple[Aperture, Response]],
    count: int | None,
    judge: Callable[[Solution, Sequence[Reading]], Bearing],
    method: Method = "ml",
) -> list[Bearing]:
    """The strongest first. With no `count`, as many as stand clear of noise and misfit.

    Each is then solved and judged as a lone source is, with the others taken out of the samples.
    `layout_of` describes the channels that are alive.
    """
    live = _live_channels(covariance)
    if (count or 1) > most_sources(int(live.sum())):
        raise InputError(
            f"{count or 1} sources need {(count or 1) + _SPARE_CHANNELS} working elements sampled "
            f"together, and there are {live.sum()}"
        )
    covariance, sky = covariance[np.ix_(live, live)], Sky(*layout_of(live))
    covariance = covariance / covariance.diagonal().real.mean()
    choice = _fitted(sky, covariance, snapshots, count, free_gains=False)
    if choice.dispersion > 1.0 + 1.0 / len(covariance):
        scaled = _fitted(sky, covariance, snapshots, count, free_gains=True)
        choice = max(choice, scaled, key=lambda own: own.score)
    mixture = choice.mixture
    music = mixture.by_music() if method == "music" and len(mixture.points) > 1 else None
    flags = ("count_unsure",) * choice.is_unsure + ("weak_path",) * (not live.all())
    bearings = []
    for index in np.argsort(-mixture.waves.diagonal().real)[:count].tolist():
        readings = [read_covariance(snapshots * mixture.alone(index), snapshots, snapshots)]
        # Among several, MUSIC has had its say: what is left of one need not be the strongest wave.
        own = method if music is None else "ml"
        snapshot = join(readings, one_dwell(len(covariance)), own)
        solution = solve(sky.aperture, [snapshot], [sky.response])
        if len(mixture.points) > 1:
            solution = solution._replace(crowding=mixture.crowding(index))
        if music is not None:  # which coherent sources pull aside
            u, v = music.points[index] - mixture.points[index] + solution.point
            solution = solution._replace(point=sky.aperture.confined(u, v))
        bearing = judge(solution, readings)
        doubts = ("poor_fit",) * (not _is_needed(mixture, index, snapshots, choice.dispersion))
        bearings.append(
            replace(bearing, flags=tuple(dict.fromkeys(bearing.flags + doubts + flags)))
        )
    return bearings


def _waveforms(covariance: Complexes, snapshots: int) -> int:
    """How many eigenvalues stand clear of the noise's, by twice Marchenko and Pastur's spread."""
    values = np.linalg.eigvalsh(covariance)
    edge = (1.0 + 2.0 * math.sqrt(len(values) / snapshots)) ** 2
    return int((values > edge * np.median(values)).sum())


def _price(sky: Sky, count: int) -> float:
    """What the last of so many sources earns on noise, with the search for it."""
    return float(noise_ceiling(count, _FALSE_SOURCE_RARITY + math.log(len(sky.values) / 9.0)))


def _fitted(
    sky: Sky, covariance: Complexes, snapshots: int, count: int | None, free_gains: bool
) -> _Choice:
    """With `free_gains`, each channel is scaled until its power is the model's."""
    channels, powers = len(covariance), covariance.diagonal().real
    gains = np.sqrt(powers) if free_gains else np.ones(channels)
    mixture = Mixture(sky, covariance / np.outer(gains, gains), np.zeros((0, 2)))
    fits: list[tuple[Mixture, float, float]] = []
    price = float(channels * free_gains)
    most = MOST_COUNTED
    if count:
        # A spare wave with no waveform of its own would only hide the paths' errors from the fit.
        most = max(count, min(count + _SPARE_SOURCES, _waveforms(mixture.covariance, snapshots)))
    for number in range(1 + min(most, most_sources(channels))):
        if number:
            mixture, price = mixture.grown(), price + _price(sky, number)
        for _ in range(_GAIN_PASSES * free_gains * bool(number)):
            before, gains = gains, np.sqrt(powers / mixture.model.diagonal().real)
            mixture = Mixture(sky, covariance / np.outer(gains, gains), mixture.points).refined()
            if np.ptp(gains / before) < _GAINS_SETTLED:
                break
        fits.append(
            (mixture, snapshots * (mixture.log_likelihood - 2.0 * np.log(gains).sum()), price)
        )
        in_vain = number and fits[-1][1] - fits[-2][1] < _price(sky, number)
        if (number >= count if count else in_vain) and mixture.dispersion(snapshots) < _MISFIT:
            break
    # What even the fullest model leaves is misfit, and a source must stand clear of that too.
    misfit = mixture.dispersion(snapshots)
    scores = [
        likelihood / (misfit if misfit > _MISFIT else 1.0) - own for _, likelihood, own in fits
    ]
    best = (count or 0) + int(np.argmax(scores[count or 0 :]))
    mixture, likelihood, price = fits[best]
    dispersion = mixture.dispersion(snapshots)
    is_close = scores[best] - sorted(scores)[-2] < _SURE_LEAD
    return _Choice(
        mixture,
        likelihood - price,
        dispersion,
        count is None and bool(is_close or dispersion > _MISFIT),
    )


def _is_needed(mixture: Mixture, index: int, snapshots: int, dispersion: float) -> bool:
    without = mixture.without(index).refined()
    gain = (
        snapshots
        * (mixture.log_likelihood - without.log_likelihood)
        / (dispersion if dispersion > _MISFIT else 1.0)
    )
    return gain > _price(mixture.sky, len(mixture.points))
