"""Take the strongest reflections out of snapshots on several carriers.

A reflection keeps its direction from one carrier to the next while its phase turns, so several
carriers can separate waves that one cannot. Waves are added to the fit of `waves` one at a time,
where what is left is strongest. The direct wave is taken to be the strongest of them.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from drivers.array.response import Response
from drivers.support.numpy_types import Complexes, Floats
from hil.estimation.aperture import Aperture
from hil.estimation.search import PeakSearch
from hil.estimation.snapshot import Snapshot
from hil.estimation.surface import surface_for
from hil.estimation.symmetric import Point
from hil.estimation.waves import Waves, confined, step

LEAST_CARRIERS = 3
_PATHS_PER_WAVE = 5  # fewer leave too little to tell a wave from a pattern in the errors
_MOST_WAVES = 6
_STEPS = 4
_RIDGE = 0.01  # of AᴴA's diagonal: keeps two close waves from growing to cancel each other
_SURE_LEAD = 1.5  # in power: without it the strongest is no likelier to be the direct wave


def without_reflections(
    aperture: Aperture, snapshots: Sequence[Snapshot], responses: Sequence[Response], direct: Point
) -> list[Snapshot] | None:
    """None if the snapshots are too small, or no wave is clearly the strongest."""
    count = min(_MOST_WAVES, min(len(s.phasors) for s in snapshots) // _PATHS_PER_WAVE)
    if count < 2:
        return None
    seen = [snapshot.levels() * np.exp(1j * np.angle(snapshot.phasors)) for snapshot in snapshots]
    covariances = [np.outer(own, own.conj()) for own in seen]

    def fitted(points: Floats) -> list[Waves]:
        return [Waves(*own, points, _RIDGE) for own in zip(responses, covariances, strict=True)]

    points = np.array([direct])
    while True:
        for _ in range(_STEPS):
            points = confined(aperture, points + step(aperture, fitted(points)))
        fits = fitted(points)
        left = [fit.outside @ own for fit, own in zip(fits, seen, strict=True)]
        if len(points) == count:
            break
        surface = surface_for(aperture, responses, [np.outer(own, own.conj()) for own in left])
        points = np.vstack([points, PeakSearch(surface).within(0.0)[0].point])
    parts = [fit.steering * (fit.solver @ own) for fit, own in zip(fits, seen, strict=True)]
    powers = sum((np.abs(part) ** 2).sum(axis=0) for part in parts)
    second, strongest = np.argsort(powers)[-2:]
    if np.take(powers, strongest) < _SURE_LEAD * np.take(powers, second):
        return None
    return [
        _with_phasors(snapshot, part[:, strongest] + rest)
        for snapshot, part, rest in zip(snapshots, parts, left, strict=True)
    ]


def _with_phasors(snapshot: Snapshot, phasors: Complexes) -> Snapshot:
    turns = np.exp(1j * (np.angle(phasors) - np.angle(snapshot.phasors)))
    return replace(
        snapshot,
        phasors=phasors,
        correlations=snapshot.correlations * np.outer(turns, turns.conj()),
    )
