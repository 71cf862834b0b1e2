"""Find the peaks of a surface: a coarse grid, then Newton steps from its local maxima."""

import math
from typing import NamedTuple

import numpy as np

from drivers.support.numpy_types import Floats
from hil.estimation.surface import Surface
from hil.estimation.symmetric import Point

_MOST_STARTS = 512
_MOST_STEPS = 40
# Lengths are the RMS change of phase over the baselines, in radians.
_LONGEST_STEP = 0.6  # beyond this a cosine is not a parabola
_SETTLING_STEP = 0.02  # it is still taken, and leaves an error of a third of its cube
_SAME_PEAK = 0.1


class Peak(NamedTuple):
    height: float
    point: Point


class PeakSearch:
    def __init__(self, surface: Surface) -> None:
        self._surface = surface
        aperture = surface.aperture
        if aperture.sine is None:
            heights = surface.search_grid()
            heights += aperture.sky_mask
            self._first, self._starts = _local_maxima(heights)
        else:
            heights = surface.heights(aperture.sky)
            heights[heights < np.maximum(np.roll(heights, 1), np.roll(heights, -1))] = -np.inf
            self._first, self._starts = 0, heights
        self._climbs = 0
        self._peaks: list[Peak] = []  # the highest first
        (xx, xy, yy), (du, dv) = surface.greatest_curvature, aperture.steps
        # The most that a peak can stand above its nearest grid point.
        self._grid_loss = (xx * du * du + 2.0 * abs(xy) * du * dv + yy * dv * dv) / 8.0

    def within(self, margin: float) -> list[Peak]:
        """The highest peak, then every other that comes within `margin` of it."""
        peaks, starts = self._peaks, self._starts
        floor = peaks[0].height - margin if peaks else -math.inf
        while self._climbs < _MOST_STARTS:
            if not starts.item(start := int(starts.argmax())) + self._grid_loss > floor:
                break
            starts[start], self._climbs = -math.inf, self._climbs + 1
            _, (u, v) = peak = self._climb(self._surface.aperture.grid_point(self._first + start))
            if not peaks or min(self._length(u - x, v - y) for _, (x, y) in peaks) > _SAME_PEAK:
                peaks.append(peak)
                peaks.sort(reverse=True)
                floor = peaks[0].height - margin
        return [peak for peak in peaks if peak.height >= floor]

    def _climb(self, point: Point) -> Peak:
        surface, aperture = self._surface, self._surface.aperture
        point = aperture.confined(*point)
        step = _newton_step if aperture.sine is None else _step_round
        for _ in range(_MOST_STEPS):
            height, gradient, (xx, xy, yy) = surface.probe(point)
            if not (xx > 0.0 and xx * (yy or xx) > xy * xy):
                xx, xy, yy = surface.greatest_curvature  # a bound on it always goes uphill
            # A line has neither slope nor curvature in v, so any curvature keeps v where it is.
            du, dv = step(point, gradient, xx, xy, yy or xx)
            length = self._length(du, dv)
            part = 1.0 if length < _LONGEST_STEP else _LONGEST_STEP / length
            point = aperture.confined(point[0] + part * du, point[1] + part * dv)
            if length < _SETTLING_STEP:
                return Peak(height + 0.5 * (gradient[0] * du + gradient[1] * dv), point)
        return Peak(surface.probe(point)[0], point)

    def _length(self, du: float, dv: float) -> float:
        surface = self._surface
        return math.sqrt(abs(surface.greatest_curvature.along(du, dv)) / surface.greatest_height)


def _local_maxima(heights: Floats) -> tuple[int, Floats]:
    """From a flat index on: the heights that no neighbour tops, and minus infinity for the rest.

    What that leaves out is of the rim, which is outside the sky.
    """
    values, width = heights.ravel(), heights.shape[1]
    across = np.maximum(np.maximum(values[:-2], values[2:]), values[1:-1])
    around = np.maximum(np.maximum(across[: -2 * width], across[2 * width :]), across[width:-width])
    np.putmask(around, around > values[width + 1 : -width - 1], -np.inf)
    return width + 1, around


def _newton_step(point: Point, gradient: Point, xx: float, xy: float, yy: float) -> Point:
    """To the top of the local parabola; along the horizon when that top lies beyond it."""
    (u, v), (gu, gv) = point, gradient
    rounding = 1e-14 * (xx + yy)  # keeps a ridge from dividing by zero
    determinant = xx * yy - xy * xy + rounding * (xx + yy)
    du, dv = (yy * gu - xy * gv) / determinant, (xx * gv - xy * gu) / determinant
    if (u + du) ** 2 + (v + dv) ** 2 <= 1.0:
        return du, dv
    if u * u + v * v < 1.0 - 1e-9:
        along, length = u * du + v * dv, du * du + dv * dv
        part = (math.sqrt(along * along + length * (1.0 - u * u - v * v)) - along) / length
        # Going a little past the horizon keeps a short step to it from counting as settled.
        part = min(1.0, max(part, 0.5))
        return part * du, part * dv
    return _step_round(point, gradient, xx, xy, yy)


def _step_round(point: Point, gradient: Point, xx: float, xy: float, yy: float) -> Point:
    """In azimuth alone."""
    (u, v), (gu, gv) = point, gradient
    bend = xx * v * v - 2.0 * xy * u * v + yy * u * u + max(0.0, gu * u + gv * v)
    turn = (gv * u - gu * v) / (bend + 1e-14 * (xx + yy))
    return -v * turn, u * turn
