"""Choose a calibration's model by the bearings of directions left out of its fit."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from statistics import fmean

import numpy as np

from calibration.correction import Correction, radius_deg
from calibration.look import Look
from calibration.models import GAINS, NO_TABLE, Model, Models
from calibration.routines import fit_point
from calibration.table import PathGain, Point
from drivers.array.antennas import Antennas, Patterns
from drivers.array.geometry import Direction, Grid
from drivers.pilot.waveform import Pilot
from drivers.support.errors import HilError
from hil.estimation.estimator import Estimator
from hil.estimation.verdict import NEAR_BORESIGHT_DEG

_CLEAR_WIN = 0.8  # a richer model must cut the RMS error to this share, which chance seldom does
# A path this far off spoils a small set, even where it hardly moves the whole array's bearing.
_GROSS_RAD, _GROSS_SIGMAS = math.radians(30.0), 5.0

Errors = list[tuple[Direction, float]]


def best_point(
    grid: Grid, pilot: Pilot, looks: Sequence[Look], gains: Point, given: Mapping[str, Antennas]
) -> Point:
    """The simplest model that is not clearly beaten. `gains` is the plain fit.

    The `given` antennas were measured before, so they cost no parameters and need only do better.
    With nothing to leave out, the first of them is taken.
    """
    models = Models(grid, looks, gains)
    tried = {model.name: model for model in models.each(given)}
    errors = {name: _errors(grid, pilot, looks, gains, models, own) for name, own in tried.items()}
    scores = {
        name: math.sqrt(fmean(error**2 for _, error in own))
        for name, own in errors.items()
        if own and len(own) >= len(errors[GAINS])
    }
    if not scores:
        return fit_point(grid, looks, next(iter(given.values())), gains.dead) if given else gains
    winner = GAINS if _has_gross_path(gains) else next(iter(scores))
    for name, score in scores.items():
        if name != NO_TABLE and score < (1.0 if name in given else _CLEAR_WIN) * scores[winner]:
            winner = name
    point, model = gains, tried[winner]
    if winner == NO_TABLE:
        point = replace(gains, gains={**gains.gains, **dict.fromkeys(models.paths, PathGain(1.0))})
    elif model.antennas is not None:
        point = fit_point(
            grid, looks, _with_radius(grid, models, model, errors[winner]), gains.dead
        )
    contest = sorted(scores.items(), key=lambda item: item[0] != winner)
    return replace(point, held_out=tuple(errors[winner]), contest=tuple(contest))


def _errors(
    grid: Grid, pilot: Pilot, looks: Sequence[Look], gains: Point, models: Models, model: Model
) -> Errors:
    """Each look's, in what the rig estimates, with the model's prediction for it divided out."""
    errors, working = [], set(models.paths)
    predicted = dict(zip(models.sources, (model.predicted * models.gains).tolist(), strict=True))
    for look in looks:
        if (source := look.source) is None or source not in predicted:
            continue
        own = {
            path: PathGain(gain, gains.gains[path].uncertainty_rad)
            for path, gain in zip(models.paths, predicted[source], strict=True)
        }
        correction = Correction(replace(gains, gains=own), look.offsets)
        if grid.polar_deg is not None:
            grid = replace(grid, polar_deg=max(source.polar_deg, NEAR_BORESIGHT_DEG))
        readings = [r for r in look.readings if r.usable and working.issuperset(r.paths)]
        with suppress(HilError):  # too few readings for a direction
            estimator = Estimator(grid, pilot, look.radio, "ml", correction, source.range_m)
            if readings:
                errors.append((source, estimator.fit(readings).error_deg(source)))
    return errors


def _with_radius(grid: Grid, models: Models, model: Model, errors: Errors) -> Antennas | None:
    """A new response learns how its errors go with its own variance."""
    if not isinstance(model.antennas, Patterns) or model.variances is None:
        return model.antennas
    sigmas = dict(zip(models.sources, np.sqrt(model.variances).tolist(), strict=True))
    shares = [error / sigmas[source] for source, error in errors]
    dimensions = 1 if grid.linear or grid.polar_deg else 2
    return replace(model.antennas, radius_deg=radius_deg(shares, len(sigmas), dimensions))


def _has_gross_path(gains: Point) -> bool:
    working = [own for own in gains.gains.values() if not own.dead]
    turns = np.exp(1j * np.angle([own.gain for own in working]))
    off_rad = np.abs(np.angle(turns * turns.sum().conj()))
    doubts_rad = _GROSS_SIGMAS * np.array([own.uncertainty_rad for own in working])
    return bool((off_rad > np.maximum(_GROSS_RAD, doubts_rad)).any())
