"""How far two tables are apart."""

import math

import numpy as np

from calibration.table import Point
from drivers.array.geometry import Direction, Grid, wavenumber_rad_m
from drivers.array.wiring import SignalPath
from drivers.support.errors import InputError

_LEAST_PATHS = 4  # any three phases are a plane wave
_SEARCH_STEP_RAD = 0.3  # of phase at the array's edge
_ALIAS_PENALTY = 0.02  # more than the search step's loss, and far less than a side lobe's
_MOST_MISFIT = 0.3  # one less the coherence: path errors of about 50°, as in a lively room
_NOTICEABLE_DEG = 2.0


def drift(old: Point, new: Point) -> dict[SignalPath, complex]:
    """New over old for each working path, less the common factor, which moves no bearing."""
    paths = sorted((set(old.gains) & set(new.gains)) - old.dead - new.dead)
    if not paths:
        raise InputError("the two tables have no working path in common")
    ratios = np.array([new.gains[path].gain / old.gains[path].gain for path in paths])
    ratios *= np.exp(-1j * np.angle((ratios / np.abs(ratios)).sum()))
    ratios *= np.exp(-1j * np.median(np.angle(ratios))) / np.median(np.abs(ratios))
    return dict(zip(paths, ratios.tolist(), strict=True))


def change_of_direction_deg(
    grid: Grid, old: Point, new: Point, stated: Direction | None = None
) -> float | None:
    """How far the new table moves a bearing, if its difference from the old is a plane wave.

    That is what a wrongly stated direction, or a moved array, leaves. The angle is taken at the
    `stated` direction, or else at boresight.
    """
    ratios = drift(old, new)
    if len(ratios) < _LEAST_PATHS:
        return None
    phasors = np.exp(1j * np.angle(list(ratios.values())))
    positions = grid.positions_m([path.element for path in ratios])
    positions = (positions - positions.mean(axis=0)) * wavenumber_rad_m(new.carrier_hz)
    steps = math.ceil(np.abs(positions).max() / _SEARCH_STEP_RAD)
    shifts = np.arange(-2 * steps, 2 * steps + 1) / steps  # two directions are at most 2 apart
    along_u, along_v = (np.exp(-1j * np.outer(shifts, axis)) for axis in positions.T)
    fits = np.abs((along_u * phasors) @ along_v.T) / len(phasors)
    origin = np.array(stated.unit_vector[:2]) if stated else np.zeros(2)
    radii = np.hypot(origin[0] + shifts[:, None], origin[1] + shifts)
    # Of a shift and its aliases, the one that stays furthest inside the sky.
    row, column = np.unravel_index((fits - _ALIAS_PENALTY * radii**2).argmax(), fits.shape)
    shift = np.array([shifts[row], shifts[column]])
    left = phasors * np.exp(-1j * positions @ shift)
    shift += np.linalg.lstsq(positions, np.angle(left * left.sum().conj()))[0]
    misfit, unshifted = (
        1.0 - abs(np.mean(phasors * np.exp(-1j * positions @ s))) for s in (shift, 0.0 * shift)
    )
    before, after = (Direction.from_cosines(*point) for point in (origin, origin + shift))
    angle_deg = before.separation_deg(after)
    # Two free slopes make a few random phases look orderly, so small arrays must fit better.
    spare = 1.0 - 3.0 / len(phasors)
    explained = misfit < spare**2 * min(_MOST_MISFIT, unshifted / 2.0)
    return angle_deg if explained and angle_deg > _NOTICEABLE_DEG else None
