"""What another recorder says through SigMF's spatial extension: positions, and calibration."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, Field

from drivers.array.free_array import nearest_neighbours_m
from drivers.array.geometry import Grid
from drivers.array.wiring import SignalPath
from drivers.support.errors import InputError
from drivers.support.numpy_types import Complexes, Floats

_SLACK = 0.05  # of the least spacing: rounding, and no more
_LEAST_COHERENCE = 0.7
_MOST_SAMPLES = 1 << 18
# Which of SigMF's axes are our x and y, by the one that the array has no depth in.
_PLANES = {0: (1, 2), 2: (0, 1), 1: (0, 2)}


_Metres = Annotated[float, Field(gt=-1e9, lt=1e9)]


class Point(BaseModel):
    point: tuple[_Metres, _Metres, _Metres] | None = None


def as_stated(
    paths: Sequence[SignalPath], geometry: Sequence[Point], grid: Grid, where: str
) -> list[SignalPath]:
    """The channels' elements by their stated positions, which may have another origin and order."""
    points = [geometry[p.receiver].point if p.receiver < len(geometry) else None for p in paths]
    if None in points or not np.ptp(np.array(points), axis=0).any():
        return list(paths)
    for path in paths:
        grid.require_on_grid(path.element, where)
    stated_m, wired_m = (
        _centred(np.array(points)),
        _centred(grid.positions_m([p.element for p in paths])),
    )
    slack_m = _SLACK * nearest_neighbours_m(wired_m).min()
    for depth, axes in _PLANES.items():
        if np.abs(stated_m[:, depth]).max() <= slack_m:
            apart_m = np.linalg.norm(stated_m[:, None, axes] - wired_m, axis=2)
            order = apart_m.argmin(axis=1).tolist()
            if apart_m.min(axis=1).max() <= slack_m and len(set(order)) == len(order):
                return [
                    path._replace(element=paths[n].element)
                    for path, n in zip(paths, order, strict=True)
                ]
    spans = " by ".join(f"{1e3 * span:.4g}" for span in np.ptp(stated_m, axis=0))
    raise InputError(
        f"{where} states a spatial:element_geometry, {spans} mm overall, that conflicts with the "
        f"rig's array of {grid}. Make the rig's array the one that was recorded."
    )


def _centred(points: Floats) -> Floats:
    return np.asarray(points - points.mean(axis=0))


class Refreshes:
    """Calibration segments that fed one signal to every receiver."""

    def __init__(self) -> None:
        self.found: list[tuple[int, float | None, dict[int, complex]]] = []

    def add(
        self, keys: Mapping[str, Any], block: Complexes, carrier_hz: float | None, before_dwell: int
    ) -> None:
        """One that came over the air, or has no common signal, says nothing of the receivers."""
        if keys.get("caltype") not in ("tone", "xcorr") or {"bearing", "cal_geometry"} & set(keys):
            return
        covariance = np.atleast_2d(np.cov(block[:, :_MOST_SAMPLES]))
        levels = np.sqrt(covariance.diagonal().real)
        if len(block) > 1 and levels.all():
            values, vectors = np.linalg.eigh(covariance / np.outer(levels, levels))
            if values[-1] - 1.0 > _LEAST_COHERENCE * (len(block) - 1):
                gains = vectors[:, -1] / vectors[0, -1] * levels / levels[0]
                self.found.append((before_dwell, carrier_hz, dict(enumerate(gains.tolist()))))

    def offsets_for(self, dwell: int, carrier_hz: float | None) -> dict[int, complex] | None:
        """From the last one before it at its tuning, or else the first after."""
        own = [(number, offsets) for number, hz, offsets in self.found if hz == carrier_hz]
        earlier = [offsets for number, offsets in own if number <= dwell]
        return earlier[-1] if earlier else own[0][1] if own else None
