"""Which readings a sweep visits, and in what order."""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np

from drivers.array.geometry import Direction, spread_directions
from drivers.positioners.mounts import Readings, readings_for, source_vector
from drivers.positioners.settings import Limits, PositionerSettings
from drivers.support.errors import InputError

_LEAST_STEP_DEG = 0.1  # the finest that Hamlib's common controllers take
_LEAST_SHARE = 0.01  # of the sky that a mount must reach, for a spiral to be worth filling in


def one_turn(limits: Limits) -> Limits:
    """No more of each axis than a turn, from 0 if it can be.

    A GS-232 claims negative azimuths, but reaches -10° by going all the way round to 350°.
    """
    starts = [max(least, min(0.0, most - 360.0)) for least, most in limits]
    return tuple((a, min(most, a + 360.0)) for a, (_, most) in zip(starts, limits, strict=True))


def reaching(settings: PositionerSettings, limits: Limits, wanted: Direction) -> Readings | None:
    """The readings within the limits that put the source there, with the least turning."""
    found: list[Readings] = []
    for option in readings_for(settings.mount, settings.source.direction, wanted):
        each = (
            [
                turned
                for turned in (own + 360.0 * n for n in range(-10, 11))
                if a - 1e-6 <= turned <= b + 1e-6
            ]
            for own, (a, b) in zip(option, limits, strict=True)
        )
        found += product(*each)
    return min(found, key=lambda own: sum(map(abs, own)), default=None)


def spread(settings: PositionerSettings, limits: Limits, count: int) -> list[Readings]:
    """Evenly over what the mount reaches, in the order of a short route.

    They are whole degrees where that keeps them apart, for a protractor or a coarse controller.
    """
    exact = (_along_an_axis if settings.axes == 1 else _over_the_sky)(settings, limits, count)
    for digits in (0, 1):
        rounded = np.clip(np.round(exact, digits), *np.transpose(limits)) if exact else []
        if len(readings := sorted({tuple(map(float, own)) for own in rounded})) == count:
            return [readings[number] for number in short_route(readings)]
    raise InputError(
        f"the positioner's limits and most_polar_deg leave no room for {count} directions in front "
        "of the array. Check positioner.source and limits_deg, or take fewer."
    )


def short_route(readings: Sequence[Readings]) -> list[int]:
    """From the least reading on: to the nearest each time, and then uncrossed (2-opt).

    The axes move together, so a move takes as long as its longest turn.
    """
    places = np.array(readings)
    if places.shape[1] == 1:
        return list(np.argsort(places[:, 0]).tolist())
    apart = np.abs(places[:, None] - places).max(axis=2)
    route, left = [int(places.sum(axis=1).argmin())], np.ones(len(places), bool)
    for _ in places[1:]:
        left[route[-1]] = False
        route.append(int(np.where(left, apart[route[-1]], np.inf).argmin()))
    order, is_shorter = np.array(route), True
    while is_shorter:
        is_shorter = False
        for first in range(1, len(order) - 1):
            before, start, ends, afters = (
                order[first - 1],
                order[first],
                order[first:],
                order[first + 1 :],
            )
            gains = apart[before, start] - apart[before, ends]
            gains[:-1] += apart[ends[:-1], afters] - apart[start, afters]
            if gains.max() > 1e-9:
                end = first + int(gains.argmax()) + 1
                order[first:end], is_shorter = order[first:end][::-1].copy(), True
    return list(order.tolist())


def _along_an_axis(settings: PositionerSettings, limits: Limits, count: int) -> list[Readings]:
    (least, most), source = limits[0], settings.source.direction
    steps = np.arange(least, min(most + 1e-6, least + 360.0 - 1e-6), _LEAST_STEP_DEG)
    if settings.mount != "turntable":
        lowest = math.cos(math.radians(settings.most_polar_deg)) - 1e-9
        steps = steps[[source_vector(settings.mount, source, [own])[2] >= lowest for own in steps]]
    if len(steps) < count:
        return []
    # Round a whole turn, the last is a step short of the first.
    span = min(len(steps) - 1.0, 360.0 / _LEAST_STEP_DEG * (1.0 - 1.0 / count))
    steps = steps[np.argsort((steps + 180.0) % 360.0)] if settings.mount == "pan" else steps
    return [(float(steps[round(place)]),) for place in np.linspace(0.0, span, count)]


def _over_the_sky(settings: PositionerSettings, limits: Limits, count: int) -> list[Readings]:
    """The sparsest golden spiral of which enough is within reach."""
    size = count
    while size * _LEAST_SHARE <= count:
        sky = spread_directions(size, 0.0, settings.most_polar_deg)
        found = [own for wanted in sky if (own := reaching(settings, limits, wanted))]
        if len(found) >= count:
            return [found[round(place)] for place in np.linspace(0, len(found) - 1, count)]
        size = max(size + 1, size * count // max(len(found), count // 2 + 1))
    return []
