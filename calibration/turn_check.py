"""Tell from a sweep's samples whether the array turned as its positioner's readings say.

A measured response would absorb such a mistake, and then give wrong bearings that fit well. Between
two looks a path's gain cancels, so its change of phase shows how the source really moved.
"""

import math
from collections.abc import Sequence
from itertools import pairwise, product

import numpy as np

from calibration.line_check import misfits
from calibration.look import Look
from calibration.wiring_check import phase_changes
from drivers.array.geometry import Grid
from drivers.array.response import Response
from drivers.positioners.drive import named
from drivers.positioners.mounts import Readings, source_vector
from drivers.positioners.settings import PositionerSettings
from drivers.support.errors import HardwareError
from drivers.support.numpy_types import Complexes, Floats

_GEARINGS = {
    1.0: "",
    -1.0: "turns the other way",
    0.0: "never turned",
    0.5: "turns half as far as it reads",
    2.0: "turns twice as far as it reads",
}
# Misfits are mean squares in radians, from about 0 for a match to about 1.5 for no likeness at all.
_TELLING_MISFIT = 0.1
_CLEARLY_LESS = 0.5
_UNMOVED_SHARE = 0.05


def require_turned(
    grid: Grid, settings: PositionerSettings, readings: Sequence[Readings], looks: Sequence[Look]
) -> None:
    paths, changes, _ = phase_changes(grid, looks)
    positions_m = grid.positions_m([path.element for path in paths])
    response = Response(positions_m, looks[0].radio.carrier_hz, settings.source.range_m)

    def predicted(turns_deg: Floats) -> Complexes:
        vectors = [source_vector(settings.mount, settings.source.direction, t) for t in turns_deg]
        phases = np.angle(response.at(np.array(vectors)[:, :2]))
        return np.asarray(np.exp(1j * (phases[1:] - phases[0])))

    read = np.array(readings)
    axes = ["the array"] if settings.axes == 1 else ["its first axis", "its second axis"]
    options = {
        " and ".join(
            f"{a} {_GEARINGS[g]}" for a, g in zip(axes, gearing, strict=True) if g != 1
        ): read * gearing
        for gearing in product(_GEARINGS, repeat=settings.axes)
    }
    if settings.axes == 2:
        options["its two axes are exchanged"] = read[:, ::-1]
    scores = {
        fault: float(misfits(changes, predicted(own)).mean()) for fault, own in options.items()
    }
    fault = min(scores, key=scores.__getitem__)
    if scores[fault] < min(_CLEARLY_LESS * scores[""], scores[""] - _TELLING_MISFIT):
        mirror = " An array whose elements are numbered the other way round looks the same."
        raise HardwareError(
            f"{settings.title}: by the samples, {fault}, so no table was written. Check the "
            "controller's sense and gearing, the array's clamp, and positioner.mount."
            + mirror
            * ("other way" in fault)
        )
    seen, expected = (_steps(own) for own in (changes, predicted(read)))
    is_unmoved = (expected > _TELLING_MISFIT) & (seen < _UNMOVED_SHARE * expected)
    for number in np.flatnonzero(is_unmoved).tolist():
        raise HardwareError(
            f"{settings.title}: by the samples, the array did not turn from "
            f"{named(readings[number])} to {named(readings[number + 1])}, so no table was written. "
            "Check the array's clamp."
        )


def drift_deg(grid: Grid, first: Look, again: Look) -> tuple[float, float, float]:
    """The RMS and the greatest change in a path's phase, and the RMS that noise would give."""
    paths, changes, noise_rad = phase_changes(grid, [first, again])
    positions_m = grid.positions_m([path.element for path in paths])
    cosines = np.array([own.unit_vector[:2] for look in (first, again) if (own := look.source)])
    before, after = Response(positions_m, first.radio.carrier_hz).at(cosines)
    ratios = changes[0] * before / after  # the readings may differ a little
    phases_deg = np.angle(ratios * ratios.sum().conj(), deg=True)
    return (
        math.sqrt(np.mean(phases_deg**2)),
        float(np.abs(phases_deg).max()),
        math.degrees(noise_rad),
    )


def _steps(changes: Complexes) -> Floats:
    """The misfit between each look and the next."""
    every = np.vstack([np.ones(changes.shape[1]), changes])
    return np.array([misfits(b[None], a[None]).mean() for a, b in pairwise(every)])
