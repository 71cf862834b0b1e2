"""Prove by RF that the switches move, whatever their controller reports.

A switch that is stuck shows one antenna on all of its ports. A control line that is open, stuck or
bridged shows each antenna on the ports whose codes differ only in that line. Either way, paths that
should differ give the same phasor.

A sound switch can do that too, if the cables' errors happen to cancel the wave. With errors of RMS
s, two paths agree within d with a chance of d / (√π s). Here s is what the source's wave leaves
unexplained, and a fault is named only if that chance, over all the repeats, is small. Behind equal
cables s is zero, so a source at boresight or on an axis leaves the question open, unless the switch
has an open state to try.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from calibration.look import Look, dead_paths
from calibration.solver import UnlinkedError
from calibration.table import PathGain
from drivers.array.geometry import Grid, wavenumber_rad_m
from drivers.array.response import Response, wave_from
from drivers.array.wiring import PORTS_PER_SWITCH, SignalPath
from drivers.support.errors import HardwareError
from drivers.support.numpy_types import Complexes, Floats
from drivers.switches.control_lines import ControlLines, LineFault, name_switches

_ALIKE_SIGMAS = 5.0
_DRIFT_RAD = math.radians(1.0)  # between two dwells on one and the same antenna
_DISTINCT_RAD = math.radians(20.0)  # more than a stated direction's error could take away
_BY_CHANCE = 2e-4  # a switch has about ten patterns to try
_NEAREST_SOURCE_M = 1.0
_MOST_COARSE_COSINES = 101

Gains = Mapping[SignalPath, PathGain]
Pairs = Sequence[tuple[SignalPath, SignalPath]]


@dataclass(frozen=True)
class Lookalikes:
    """The paths through one switch, which all gave the same phasor."""

    switch: int
    paths: tuple[SignalPath, ...]

    def channels_on(self, path: SignalPath) -> frozenset[int]:
        return frozenset(c for c in path.channels if c // PORTS_PER_SWITCH == self.switch)


def lookalikes(grid: Grid, look: Look) -> list[Lookalikes]:
    return list(_alike_switches(_phasors(grid, look)))


def judge_switches(
    grid: Grid, look: Look, controls: Sequence[ControlLines], opened: Mapping[int, bool | None]
) -> tuple[str, ...]:
    """Raise HardwareError for a stuck switch or a faulty line, and note what cannot be told.

    `opened` says of a switch whether its path fell silent with it open, where that was tried.
    """
    gains, stuck, unsure = _phasors(grid, look), set[int](), set[int]()
    suspects = list(_alike_switches(gains))
    for suspect in suspects:
        if (fell_silent := opened.get(suspect.switch)) is None:
            first, *others = suspect.paths
            is_fault = _is_beyond_chance(grid, look, gains, [(path, first) for path in others])
            (stuck if is_fault else unsure).add(suspect.switch)
        elif not fell_silent:
            stuck.add(suspect.switch)
    if stuck:
        raise HardwareError(
            "the switch is stuck: it confirms each move, but the RF does not change. Every port "
            f"of {name_switches([*stuck])} shows the same antenna. Check its supply and control "
            "lines."
        )
    notes = [
        f"Every port of {name_switches([*unsure])} gives the same phase, and with no open state to "
        "try, a stuck switch cannot be told apart from a source at boresight. Move the source off "
        "boresight and try again."
    ] * bool(unsure)
    settled = [set(suspect.paths) for suspect in suspects]
    faults, doubts = [], []
    for lines in controls:
        for fault, pairs in _repeats(lines, gains, settled):
            if _is_beyond_chance(grid, look, gains, pairs):
                faults.append(_described(lines, fault))
            elif _chance(gains, pairs, math.sqrt(math.pi)) < _BY_CHANCE:
                doubts.append(_described(lines, fault))
    if faults:
        raise HardwareError(
            f"a control line is faulty: {'; '.join(faults)}. Ports that differ only in that line "
            "show the same antenna. Check the wire from the controller to the switch."
        )
    if doubts and not notes:
        notes.append(
            f"Some ports give the same phase. Either {doubts[0]}, or the cables are of equal "
            "length and the source is at boresight or on an axis of the array: the two cannot be "
            "told apart. Move the source off the axes and try again."
        )
    return tuple(notes)


def _phasors(grid: Grid, look: Look) -> Gains:
    usable = [reading for reading in look.readings if reading.usable]
    if look.refusal is not None or not usable:
        return {}
    try:
        return replace(look, readings=usable).phasors(grid, dead_paths(usable, look.radio))
    except UnlinkedError:
        return {}  # dead paths, which have a check of their own


def _are_alike(first: PathGain, second: PathGain) -> bool:
    noise_rad = math.hypot(first.uncertainty_rad, second.uncertainty_rad)
    return abs(first.gain / second.gain - 1.0) < _DRIFT_RAD + _ALIKE_SIGMAS * noise_rad


def _alike_switches(gains: Gains) -> Iterator[Lookalikes]:
    through = defaultdict(list)
    for path in gains:
        for switch in {channel // PORTS_PER_SWITCH for channel in path.channels}:
            through[path.receiver, switch].append(path)
    for (_, switch), paths in through.items():
        suspect = Lookalikes(switch, tuple(paths))
        if len({suspect.channels_on(path) for path in paths}) > 1 and all(
            _are_alike(gains[path], gains[paths[0]]) for path in paths
        ):
            yield suspect


def _repeats(
    lines: ControlLines, gains: Gains, settled: Sequence[set[SignalPath]]
) -> Iterator[tuple[LineFault, Pairs]]:
    """The faults that the phasors bear out, less those that a wider or simpler one accounts for.

    The paths of each `settled` set are alike for a reason that is known already.
    """
    blamed: set[tuple[int, int]] = set()
    for fault in sorted(lines.faults(), key=lambda fault: fault.is_bridge):
        wires = {(switch, pin) for switch in fault.switches for pin in fault.pins}
        pairs = [] if wires & blamed else _pairs_under(lines, fault, gains)
        if not all(any(own.issuperset(pair) for own in settled) for pair in pairs):
            blamed |= wires
            yield fault, pairs


def _pairs_under(lines: ControlLines, fault: LineFault, gains: Gains) -> Pairs:
    """Each path with the one that it would reach; none if any of them says otherwise."""
    pairs = []
    for path in gains:
        reached = lines.reached(path, fault)
        if reached is None or (reached in gains and not _are_alike(gains[path], gains[reached])):
            return []
        if reached != path and reached in gains:
            pairs.append((path, reached))
    return pairs


def _described(lines: ControlLines, fault: LineFault) -> str:
    names = " and ".join(lines.name(pin, fault.switches) for pin in fault.pins)
    return f"{names} {'are bridged' if fault.is_bridge else 'is open or stuck'}"


def _chance(gains: Gains, pairs: Pairs, scatter_rad: float) -> float:
    """That sound cables would make every pair agree as well as the worst of these does."""
    apart_rad = max(_DRIFT_RAD, *(abs(gains[a].gain / gains[b].gain - 1.0) for a, b in pairs))
    return min(1.0, apart_rad / (math.sqrt(math.pi) * max(scatter_rad, 1e-9))) ** len(pairs)


def _is_beyond_chance(grid: Grid, look: Look, gains: Gains, pairs: Pairs) -> bool:
    if len(pairs) < 2:  # two cables may be of equal length whatever the others are
        return False
    paths, banks = _banks(gains, pairs)
    elements, carrier_hz = [path.element for path in paths], look.radio.carrier_hz
    phasors = np.array([gains[path].gain for path in paths])
    wave = wave_from(look.source, grid, elements, carrier_hz)
    shown = dict(zip(paths, wave, strict=True))
    if max(abs(shown[a] - shown[b]) for a, b in pairs) > _DISTINCT_RAD:
        scatter_rad = _scatter_rad(phasors / wave, banks)
    else:
        scatter_rad = _least_scatter_rad(phasors, banks, grid.positions_m(elements), carrier_hz)
        # Coupling and reflections move levels about as far as phases, and are no fault of cables.
        scatter_rad -= float(np.log(np.abs(phasors)).std())
    return _chance(gains, pairs, scatter_rad) < _BY_CHANCE


def _banks(gains: Gains, pairs: Pairs) -> tuple[list[SignalPath], Floats]:
    """The paths that share all their switches with a repeat, and a 0/1 column for each such bank.

    The cables to a bank's antennas may be equal although its own onward cable is of any length.
    """

    from scipy.cluster.hierarchy import DisjointSet

    def bank_of(path: SignalPath) -> tuple[int, ...]:
        return (path.receiver, *(channel // PORTS_PER_SWITCH for channel in path.channels))

    banks = DisjointSet(bank_of(path) for pair in pairs for path in pair)
    for first, second in pairs:
        banks.merge(bank_of(first), bank_of(second))
    paths = [path for path in gains if bank_of(path) in banks]
    return paths, np.array([[bank_of(p) in own for own in banks.subsets()] for p in paths], float)


def _scatter_rad(ratios: Complexes, banks: Floats) -> float:
    means = banks @ (ratios / np.abs(ratios) @ banks)
    return float(np.sqrt(np.mean(np.angle(ratios * means.conj()) ** 2)))


def _least_scatter_rad(
    phasors: Complexes, banks: Floats, positions_m: Floats, carrier_hz: float
) -> float:
    """About the wave that fits best, from any direction and range."""
    from scipy.optimize import minimize

    reach_m = float(np.hypot(*positions_m.T).max())
    steps = min(_MOST_COARSE_COSINES, 3 + math.ceil(4.0 * reach_m * wavenumber_rad_m(carrier_hz)))
    axis = np.linspace(-1.0, 1.0, steps)
    cosines = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    ratios = phasors / abs(phasors) / Response(positions_m, carrier_hz).at(cosines)
    start = [*cosines[np.abs(ratios @ banks).sum(axis=1).argmax()], 0.1]

    def variance_rad2(guess: Iterable[float]) -> float:
        u, v, nearness = guess
        range_m = max(_NEAREST_SOURCE_M, 2.0 * reach_m) / max(nearness, 1e-6)
        wave = Response(positions_m, carrier_hz, range_m).at(np.array([[u, v]]))[0]
        return _scatter_rad(phasors / wave, banks) ** 2

    return math.sqrt(minimize(variance_rad2, start, bounds=[(-1, 1), (-1, 1), (0, 1)]).fun)
