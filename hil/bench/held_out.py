"""Judge a calibration by directions left out of it, and so choose between gains and coupling."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from statistics import fmean

from calibration.correction import Correction
from calibration.coupling import coupling_fits
from calibration.look import Look
from calibration.routines import fit_point
from calibration.table import Coupling, Point
from drivers.array.geometry import Direction, Grid
from drivers.pilot.waveform import Pilot
from drivers.support.errors import HilError
from hil.estimation.estimator import Estimator

GAINS = "gains"
_CLEAR_WIN = 0.8  # a richer model must cut the RMS error to this share, which chance seldom does

# The coupling to assume when this direction is left out.
Model = Callable[[Direction | None], Coupling | None]


def best_point(
    grid: Grid, pilot: Pilot, looks: Sequence[Look], gains: Point, measured: Coupling | None
) -> Point:
    """`gains` is the fit with no coupling. A `measured` one is taken unless it does worse."""
    models: dict[str, Model] = {GAINS: lambda source: None}
    if measured is not None:
        models["measured coupling"] = lambda source: measured
    models |= {name: fit.without for name, fit in coupling_fits(grid, looks, gains)}
    errors = {
        name: held_out_errors_deg(grid, pilot, looks, model) for name, model in models.items()
    }
    scores = {
        name: math.sqrt(fmean(error**2 for _, error in own))
        for name, own in errors.items()
        if own and len(own) >= len(errors[GAINS])
    }
    winner = "measured coupling" if measured is not None and not scores else GAINS
    for name, score in scores.items():
        lead = 1.0 if name == "measured coupling" else _CLEAR_WIN
        winner = name if score < lead * scores.get(winner, math.inf) else winner
    point = gains if winner == GAINS else fit_point(grid, looks, models[winner](None))
    contest = sorted(scores.items(), key=lambda item: item[0] != winner) if len(scores) > 1 else []
    return replace(point, held_out=tuple(errors[winner]), contest=tuple(contest))


def held_out_errors_deg(
    grid: Grid, pilot: Pilot, looks: Sequence[Look], model: Model
) -> list[tuple[Direction, float]]:
    """Each direction's error under a table fitted to the other looks."""
    errors = []
    for look in looks:
        others = [other for other in looks if other.source != look.source]
        if look.source is None or not others:
            continue
        # The others alone may make no table, and this direction then cannot be left out.
        with suppress(HilError):
            point = fit_point(grid, others, model(look.source))
            working = set(point.gains) - point.dead
            readings = [r for r in look.readings if r.usable and working.issuperset(r.paths)]
            correction = Correction(point, look.offsets)
            estimator = Estimator(grid, pilot, look.radio, "ml", correction, look.source.range_m)
            if readings:
                errors.append((look.source, estimator.fit(readings).error_deg(look.source)))
    return errors
