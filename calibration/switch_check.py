"""Prove by RF that the switches move, whatever their controller reports.

A switch that is stuck shows one antenna on all of its ports, so their paths look alike. So do
well-matched paths with the source at boresight. Opening the switch tells the two apart.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from calibration.look import Look, dead_paths
from calibration.solver import UnlinkedError
from drivers.array.geometry import Grid
from drivers.array.response import wave_from
from drivers.array.wiring import PORTS_PER_SWITCH, SignalPath
from drivers.support.errors import HardwareError

_ALIKE_SIGMAS = 6.0
_DRIFT = math.radians(1.0)  # between two dwells on one and the same antenna
_DISTINCT = math.radians(20.0)  # no set of cables cancels a wave that differs by this much
_LEAST_TELLING_PORTS = 3  # two cables may cancel it by chance


@dataclass(frozen=True)
class Lookalikes:
    """The paths through one switch, which all gave the same phasor."""

    switch: int
    paths: tuple[SignalPath, ...]

    def channels_on(self, path: SignalPath) -> frozenset[int]:
        return frozenset(c for c in path.channels if c // PORTS_PER_SWITCH == self.switch)


def judge_switches(
    grid: Grid, look: Look, opened: Mapping[Lookalikes, bool | None]
) -> tuple[str, ...]:
    """Raise HardwareError for a switch that is stuck, and return a note if that cannot be told.

    `opened` says of each suspect whether its path fell silent with it open; None if not known.
    """
    stuck, unsure = set[int](), set[int]()
    for suspect, fell_silent in opened.items():
        if fell_silent is None:
            elements = [path.element for path in suspect.paths]
            wave = wave_from(look.source, grid, elements, look.radio.carrier_hz)
            telling = len(wave) >= _LEAST_TELLING_PORTS and np.abs(wave - wave[0]).max() > _DISTINCT
            (stuck if telling else unsure).add(suspect.switch)
        elif not fell_silent:
            stuck.add(suspect.switch)
    if stuck:
        raise HardwareError(
            "the switch is stuck: it confirms each move, but the RF does not change. Every port "
            f"of {_named(stuck)} shows the same antenna. Check its supply and control lines."
        )
    if not unsure:
        return ()
    return (
        f"Every port of {_named(unsure)} gives the same phase, and with no open state to try, a "
        "stuck switch cannot be told apart from a source at boresight. Move the source off "
        "boresight and try again.",
    )


def _named(switches: set[int]) -> str:
    return f"switch{'es' * (len(switches) > 1)} {', '.join(map(str, sorted(switches)))}"


def lookalikes(grid: Grid, look: Look) -> list[Lookalikes]:
    usable = [reading for reading in look.readings if reading.usable]
    if look.refusal is not None or not usable:
        return []
    try:
        gains = replace(look, readings=usable).phasors(grid, dead_paths(usable, look.radio))
    except UnlinkedError:
        return []  # dead paths, which have a check of their own
    through = defaultdict(list)
    for path in gains:
        for switch in {channel // PORTS_PER_SWITCH for channel in path.channels}:
            through[path.receiver, switch].append(path)
    found = []
    for (_, switch), paths in through.items():
        suspect = Lookalikes(switch, tuple(paths))
        first = gains[paths[0]]
        if len({suspect.channels_on(path) for path in paths}) > 1 and all(
            abs(entry.gain / first.gain - 1.0)
            < _DRIFT + _ALIKE_SIGMAS * math.hypot(entry.uncertainty_rad, first.uncertainty_rad)
            for entry in map(gains.__getitem__, paths)
        ):
            found.append(suspect)
    return found
