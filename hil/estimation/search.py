"""Find the peaks of a surface: a coarse grid, then Newton steps from its best points."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from drivers.support.numpy_types import Floats
from hil.estimation.surface import Point, Surface

_MOST_STARTS = 512
_FEW_POINTS = 32  # up to here a Python loop beats NumPy's cost per call
_MOST_STEPS = 40
# Step lengths are the RMS change of phase over the baselines, in radians.
_LONGEST_STEP = 0.6
# A settling step is still taken, and leaves an error of about a third of its cube. For a lone peak,
# whose height decides nothing, it may be as long as keeps that under a hundredth of the noise's.
_SHORTEST_SETTLING_STEP, _LONGEST_SETTLING_STEP = 0.02, 0.05
_SAME_PEAK = 0.1


class Peak(NamedTuple):
    height: float
    point: Point


class Window(NamedTuple):
    """A square of direction cosines."""

    centre: Point
    radius: float

    def holds(self, point: Point) -> bool:
        return max(abs(point[0] - self.centre[0]), abs(point[1] - self.centre[1])) <= self.radius


class PeakSearch:
    def __init__(self, surface: Surface, window: Window | None = None) -> None:
        self._surface = surface
        aperture = surface.aperture
        rows = columns = slice(0, None)
        if window is not None:
            rows = _span(aperture.u_axis, window.centre[0], window.radius, aperture.steps[0])
            columns = _span(aperture.v_axis, window.centre[1], window.radius, aperture.steps[1])
        values = surface.search_grid(rows, columns)
        values += aperture.sky_mask[rows, columns]
        if window is not None:
            values[:: len(values) - 1] = values[:, :: values.shape[1] - 1] = -np.inf
        self._origin = (aperture.u_axis.item(rows.start), aperture.v_axis.item(columns.start))
        self._width = values.shape[1]
        self._values = values.ravel()
        _, _, _, xx, xy, yy = surface.envelope
        du, dv = aperture.steps
        # The most that a peak can stand above its nearest grid point.
        self._grid_loss = (xx * du * du + 2.0 * abs(xy) * du * dv + yy * dv * dv) / 8.0

    def within(self, margin: float) -> list[Peak]:
        """The highest peak, then every other that comes within `margin` of it."""
        assumed = self._values.item(self._values.argmax())
        while True:
            peaks = self._climb(self._starts(assumed - margin - self._grid_loss), margin)
            # The grid's top may lie just outside the sky, above anything attainable.
            if peaks[0].height >= assumed - 0.1 * self._grid_loss:
                return peaks
            assumed = peaks[0].height

    def _starts(self, floor: float) -> list[Point]:
        """The grid points above the floor that no neighbour tops. The rim is never one."""
        values, width = self._values, self._width
        cells: Any = values.data  # gives Python floats, at a fraction of the cost of NumPy's
        high = (values >= floor).nonzero()[0]
        if len(high) <= _FEW_POINTS:
            tops = [
                at
                for at in high.tolist()
                if cells[at - 1] <= (cell := cells[at]) >= cells[at + 1]
                and cells[at - width] <= cell >= cells[at + width]
                and cells[at - width - 1] <= cell >= cells[at + width + 1]
                and cells[at - width + 1] <= cell >= cells[at + width - 1]
            ]
        else:
            offsets = [[row + column] for row in (-width, 0, width) for column in (-1, 0, 1)]
            high = high[values.take(high + np.array(offsets)).max(axis=0) <= values[high]]
            tops = high[np.argsort(values[high])[-_MOST_STARTS:]].tolist()
        (u0, v0), (du, dv) = self._origin, self._surface.aperture.steps
        # Rivals all start on the grid, since those at the sky's edge cannot be interpolated.
        if len(tops) == 1:
            rows, columns = _vertex(cells, tops[0], width)
            u0, v0 = u0 + rows * du, v0 + columns * dv
        return [_into_sky(u0 + top // width * du, v0 + top % width * dv) for top in tops]

    def _climb(self, points: list[Point], margin: float) -> list[Peak]:
        total, _, _, exx, exy, eyy = self._surface.envelope
        mxx, mxy, myy = exx / total, 2.0 * exy / total, eyy / total
        settling = _SHORTEST_SETTLING_STEP
        if len(points) == 1:
            settling = min(max(settling, (0.03 / total**0.5) ** (1 / 3)), _LONGEST_SETTLING_STEP)
        settled: list[Peak] = []
        best, reach = -math.inf, _LONGEST_STEP
        for step in range(_MOST_STEPS):
            moving = []
            for (u, v), sums in zip(points, self._surface.probe(points), strict=True):
                height, gu, gv = sums[0].real, sums[1].imag, sums[2].imag
                xx, xy, yy = sums[3].real, sums[4].real, sums[5].real
                concave = xx > 0.0 and xx * yy - xy * xy > 1e-9 * xx * yy
                if not concave:
                    xx, xy, yy = exx, exy, eyy  # a bound on the curvature always goes uphill
                du, dv = _newton_step(u, v, gu, gv, xx, xy, yy)
                length = math.sqrt(abs(mxx * du * du + mxy * du * dv + myy * dv * dv))
                gain = 0.5 * (gu * du + gv * dv)
                if height > best:
                    best = height
                if length < settling or step == _MOST_STEPS - 1:
                    shrink = float(length < settling)
                    point = _into_sky(u + shrink * du, v + shrink * dv)
                    settled.append(Peak(height + shrink * gain, point))
                elif not concave or length > reach or height + 2.0 * abs(gain) >= best - margin:
                    shrink = min(1.0, reach / length)
                    moving.append(_into_sky(u + shrink * du, v + shrink * dv))
            if not moving:
                break
            points = moving
            if step > 10:
                reach *= 0.8
        if len(settled) == 1:  # the usual case, with nothing to sort or merge
            return settled
        settled.sort(reverse=True)
        peaks = settled[:1]
        for peak in settled[1:]:
            if peak.height < peaks[0].height - margin:
                break
            gaps = ((peak.point[0] - u, peak.point[1] - v) for _, (u, v) in peaks)
            if all(mxx * a * a + mxy * a * b + myy * b * b > _SAME_PEAK**2 for a, b in gaps):
                peaks.append(peak)
        return peaks


def _vertex(cells: Sequence[float], at: int, width: int) -> Point:
    """The top of a quadratic about a grid point, in cells. Starting there saves a Newton step."""
    up, down, twice = at - width, at + width, 2.0 * cells[at]
    gu, gv = (cells[down] - cells[up]) / 2.0, (cells[at + 1] - cells[at - 1]) / 2.0
    xx, yy = twice - cells[up] - cells[down], twice - cells[at - 1] - cells[at + 1]
    xy = (cells[up + 1] + cells[down - 1] - cells[up - 1] - cells[down + 1]) / 4.0
    determinant = xx * yy - xy * xy
    if not 0.0 < determinant < math.inf:  # on a ridge, or at the edge of the sky
        return 0.0, 0.0
    du, dv = (yy * gu - xy * gv) / determinant, (xx * gv - xy * gu) / determinant
    return (du, dv) if du * du + dv * dv < 1.0 else (0.0, 0.0)


def _newton_step(
    u: float, v: float, gu: float, gv: float, xx: float, xy: float, yy: float
) -> tuple[float, float]:
    """The step to the model's top; along the horizon when that top lies beyond it."""
    determinant = xx * yy - xy * xy + 1e-14 * (xx + yy) ** 2
    du, dv = (yy * gu - xy * gv) / determinant, (xx * gv - xy * gu) / determinant
    if (u + du) ** 2 + (v + dv) ** 2 <= 1.0:
        return du, dv
    if u * u + v * v < 1.0 - 1e-9:
        along, length = u * du + v * dv, du * du + dv * dv
        part = (math.sqrt(along * along + length * (1.0 - u * u - v * v)) - along) / length
        # Going a little past the horizon keeps a short step to it from counting as settled.
        part = min(1.0, max(part, 0.5))
        return part * du, part * dv
    bend = xx * v * v - 2.0 * xy * u * v + yy * u * u + max(0.0, gu * u + gv * v)
    turn = (gv * u - gu * v) / (bend + 1e-14 * (xx + yy))
    return -v * turn, u * turn


def _into_sky(u: float, v: float) -> Point:
    radius = math.hypot(u, v)
    return (u, v) if radius <= 1.0 else (u / radius, v / radius)


def _span(axis: Floats, centre: float, radius: float, step: float) -> slice:
    first = math.floor((centre - radius - axis.item(0)) / step) - 1
    last = math.ceil((centre + radius - axis.item(0)) / step) + 1
    return slice(max(0, first), last + 1)
