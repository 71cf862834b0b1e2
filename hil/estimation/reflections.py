"""Take the strongest reflections out of snapshots on several carriers.

A reflection keeps its direction from one carrier to the next while its phase turns, so several
carriers can separate waves that one cannot. Each wave has a free amplitude in every snapshot:

    z = A(directions) s + what is left,    s = (AᴴA + ridge)⁻¹ Aᴴ z

Waves are added one at a time where what is left is strongest, and all directions are then moved
together by Gauss-Newton steps. The direct wave is taken to be the strongest.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from drivers.support.numpy_types import Complexes, Floats
from hil.estimation.search import PeakSearch
from hil.estimation.snapshot import Snapshot
from hil.estimation.surface import Point, Surface

LEAST_CARRIERS = 3
_PATHS_PER_WAVE = 5  # fewer leave too little to tell a wave from a pattern in the errors
_MOST_WAVES = 6
_STEPS = 4
_LONGEST_STEP_RAD = 0.5  # RMS over the paths
_RIDGE = 0.01  # of AᴴA's diagonal: keeps two close waves from growing to cancel each other
_SURE_LEAD = 1.5  # in power: without it the strongest is no likelier to be the direct wave


def without_reflections(
    snapshots: Sequence[Snapshot],
    surface_of: Callable[[Sequence[Complexes]], Surface],
    direct: Point,
) -> list[Snapshot] | None:
    """None if the snapshots are too small, or no wave is clearly the strongest."""
    count = min(_MOST_WAVES, min(len(s.phasors) for s in snapshots) // _PATHS_PER_WAVE)
    if count < 2:
        return None
    waves = [snapshot.levels() * np.exp(1j * np.angle(snapshot.phasors)) for snapshot in snapshots]
    left, points = waves, np.array([direct])
    surface = surface_of([np.outer(z, z.conj()) for z in waves])
    while True:
        for _ in range(_STEPS):
            parts, left, step = _fitted(surface, waves, points)
            points = points + step
            points /= np.maximum(1.0, np.hypot(*points.T))[:, None]
        if len(points) == count:
            break
        peak = PeakSearch(surface_of([np.outer(z, z.conj()) for z in left])).within(0.0)[0]
        points = np.vstack([points, peak.point])
    parts, left, _ = _fitted(surface, waves, points)
    powers = sum((np.abs(part) ** 2).sum(axis=0) for part in parts)
    second, strongest = np.argsort(powers)[-2:]
    if np.take(powers, strongest) < _SURE_LEAD * np.take(powers, second):
        return None
    return [
        _with_phasors(snapshot, part[:, strongest] + rest)
        for snapshot, part, rest in zip(snapshots, parts, left, strict=True)
    ]


def _fitted(
    surface: Surface, waves: Sequence[Complexes], points: Floats
) -> tuple[list[Complexes], list[Complexes], Floats]:
    """Each snapshot's waves as columns, what they leave, and the step for their directions."""
    leads, slopes = (
        np.array(each) for each in zip(*(surface.phases((u, v)) for u, v in points), strict=True)
    )
    parts, left = [], []
    curvature, gradient = np.zeros((points.size, points.size)), np.zeros(points.size)
    for wave, own in zip(waves, surface.aperture.parts, strict=True):
        steering = np.exp(1j * leads[:, own].T)
        ridge = _RIDGE * len(wave) * np.eye(len(points))
        solver = np.linalg.solve(steering.conj().T @ steering + ridge, steering.conj().T)
        parts.append(steering * (solver @ wave))
        left.append(wave - parts[-1].sum(axis=1))
        turns = (1j * slopes[:, :, own] * parts[-1].T[:, None]).reshape(points.size, -1).T
        turns -= steering @ (solver @ turns)  # the amplitudes absorb this much of a move
        curvature += (turns.conj().T @ turns).real
        gradient += (turns.conj().T @ left[-1]).real
    step = np.linalg.lstsq(curvature, gradient)[0].reshape(-1, 2)
    lengths = np.hypot(*step.T) * np.sqrt(slopes[0].var(axis=1).mean())
    return parts, left, step / np.maximum(1.0, lengths / _LONGEST_STEP_RAD)[:, None]


def _with_phasors(snapshot: Snapshot, phasors: Complexes) -> Snapshot:
    turns = np.exp(1j * (np.angle(phasors) - np.angle(snapshot.phasors)))
    return replace(
        snapshot,
        phasors=phasors,
        correlations=snapshot.correlations * np.outer(turns, turns.conj()),
    )
