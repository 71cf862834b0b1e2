"""Check that each cable leads to the antenna that the wiring table says.

A calibration from one direction absorbs any wiring mistake. Between two directions a path's gain
cancels, and the change in its phase shows where its antenna really is.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from calibration.line_check import hides_a_miswiring, misfits, miswired_lines
from calibration.look import Look, dead_paths, require_clean
from drivers.array.geometry import MOUNTINGS, Direction, Element, Grid, name_elements
from drivers.array.response import Response
from drivers.array.wiring import SignalPath
from drivers.support.errors import InputError
from drivers.support.numpy_types import Complexes, Floats
from drivers.switches.control_lines import ControlLines

_LEAST_SEPARATION_DEG = 5.0
_LEAST_SCATTER_RAD = math.radians(0.2)
_SWAP_SIGMAS = 4.5
_STRAY_RAD = math.radians(25.0)
_MOUNTING_LEAD = 0.15
_LEAST_COHERENCE = 0.6
_FEW_PATHS = 12
_SAME = 1e-6


@dataclass(frozen=True)
class WiringReport:
    """`mountings` lists the wrong ways of mounting that fit; `misplaced` elements fit nowhere.

    `control_lines` says how those are miswired, and which `pins` or `codes` would fit.
    The `unchecked` fields are mistakes that these directions cannot show.
    """

    swapped: tuple[tuple[Element, Element], ...] = ()
    mountings: tuple[str, ...] = ()
    misplaced: tuple[Element, ...] = ()
    conjugated_iq: bool = False
    unexplained: bool = False
    unchecked_pairs: tuple[tuple[Element, Element], ...] = ()
    unchecked_mountings: tuple[str, ...] = ()
    control_lines: str | None = None
    unchecked_lines: bool = False

    @property
    def named_faults(self) -> list[str]:
        """Those with a known cause. After the control lines comes what would look the same."""
        faults = [
            f"The cables of {name_elements([a])} and {name_elements([b])} are swapped."
            for a, b in self.swapped
        ]
        if self.conjugated_iq:
            faults.append(
                "The IQ is conjugated: the pilot's spectrum is mirrored. I and Q are swapped."
            )
        if self.mountings:
            ways = " or ".join(self.mountings).replace("_", " ")
            twin = " Conjugated IQ looks the same if the pilot is unknown." * (
                "rotated_180" in self.mountings
            )
            faults.append(f"The array is {ways} against the wiring table.{twin}")
        if self.control_lines is None:
            return faults
        return [self.control_lines, *(f"Or else: {fault}" for fault in faults)]

    @property
    def faults(self) -> list[str]:
        faults = self.named_faults
        if self.misplaced:
            faults.append(f"{name_elements(self.misplaced)} are not where the wiring table says.")
        if self.unexplained:
            faults.append(
                "The phases do not follow the directions given. Check those, the spacing and the "
                "wiring table, and look for strong reflections."
            )
        return faults

    @property
    def blind_spots(self) -> list[str]:
        unseen = [f"{len(self.unchecked_pairs)} possible swaps"] * bool(self.unchecked_pairs)
        unseen += [f"an array {name.replace('_', ' ')}" for name in self.unchecked_mountings]
        unseen += ["every reversed or inverted control line"] * self.unchecked_lines
        return [
            f"These directions cannot show {' or '.join(unseen)}. Add another direction."
        ] * bool(unseen)

    def to_json(self) -> dict[str, Any]:
        return {"ok": not self.faults, "faults": self.faults, **vars(self)}


def distinct_directions(looks: Sequence[Look], most: int) -> int:
    """How many of their directions lie well apart, counting no further than `most`."""
    found: list[Direction] = []
    for source in filter(None, (look.source for look in looks)):
        if all(source.separation_deg(other) >= _LEAST_SEPARATION_DEG for other in found):
            found = [*found, source][:most]
    return len(found)


def check_wiring(
    grid: Grid, looks: Sequence[Look], controls: Sequence[ControlLines] = ()
) -> WiringReport:
    if any(look.source is None for look in looks) or distinct_directions(looks, 2) < 2:
        raise InputError(
            f"the wiring check needs two or more known directions at least "
            f"{_LEAST_SEPARATION_DEG:g}° apart. One alone would hide a mistake in the gains."
        )
    paths, changes, noise_rad = phase_changes(grid, looks)
    elements = [path.element for path in paths]
    predicted = {name: _predicted(grid, elements, looks, name) for name in MOUNTINGS}
    report = _check_array(elements, changes, predicted, noise_rad)
    wired = [*paths, *(p for lines in controls for p in lines.wiring.paths + lines.wiring.spare)]
    columns = _predicted(grid, [path.element for path in wired], looks, "normal").T
    by_path = dict(zip(wired, columns, strict=True))
    if (found := miswired_lines(controls, paths, changes, by_path)) is None:
        return replace(report, unchecked_lines=hides_a_miswiring(controls, paths, by_path))
    advice, model = found
    left = misfits(changes, model).mean() - _SAME
    if any(misfits(changes, predicted[name]).mean() < left for name in report.mountings):
        return report
    if report.swapped and _check_cables(elements, changes, model, noise_rad).faults:
        return report
    # A turned array, or a pair of swapped cables, may reach the very same antennas.
    twins = [name for name in report.mountings if misfits(model, predicted[name]).max() < _SAME]
    swapped = report.swapped if len(report.swapped) == 1 else ()
    return WiringReport(swapped, tuple(twins), control_lines=advice)


def _check_array(
    elements: list[Element], changes: Complexes, predicted: dict[str, Complexes], noise_rad: float
) -> WiringReport:
    scores = {name: _coherence(changes, model) for name, model in predicted.items()}
    best = max(scores, key=scores.__getitem__)
    pair, mended = _best_swap(changes, predicted["normal"])
    if _coherence(changes, mended) > max(1.0, scores[best] + 2 * _MOUNTING_LEAD) - _MOUNTING_LEAD:
        report = _check_cables(elements, changes, mended, noise_rad)
        first, second = sorted(elements[index] for index in pair)
        return replace(report, swapped=tuple(sorted({(first, second), *report.swapped})))
    if scores[best] < _LEAST_COHERENCE:
        return WiringReport(unexplained=True)
    if scores[best] < scores["normal"] + _MOUNTING_LEAD:
        best = "normal"
    alike = [n for n in MOUNTINGS if _coherence(predicted[n], predicted[best]) > 1 - _MOUNTING_LEAD]
    report = _check_cables(elements, changes, predicted[best], noise_rad)
    if best == "normal":
        return replace(report, unchecked_mountings=tuple(alike[1:]))
    return replace(report, mountings=tuple(name for name in alike if name != "normal"))


def _best_swap(changes: Complexes, model: Complexes) -> tuple[list[int], Complexes]:
    """Among few paths, one swap can hide the whole wavefront. The pair, and the model with it."""
    count, options = model.shape[1], [([0, 0], model)]
    for first, second in combinations(range(count * (count <= _FEW_PATHS)), 2):
        swapped = model.copy()
        swapped[:, [first, second]] = model[:, [second, first]]
        options.append(([first, second], swapped))
    return max(options, key=lambda option: _coherence(changes, option[1]))


def phase_changes(grid: Grid, looks: Sequence[Look]) -> tuple[list[SignalPath], Complexes, float]:
    """Each path's phase in every later look against the first, as (looks - 1, paths)."""
    solutions = []
    for look in looks:
        require_clean(look)
        solutions.append(look.phasors(grid, dead_paths(look.readings, look.radio)))
    paths = sorted(set.intersection(*(set(solution) for solution in solutions)))
    if len(paths) < 3:
        raise InputError(
            "the scans share fewer than three working paths. Use full scans of one rig."
        )
    phases = np.angle([[solution[path].gain for path in paths] for solution in solutions])
    noise_rad = max(np.median([s[path].uncertainty_rad for path in paths]) for s in solutions)
    changes = np.exp(1j * (phases[1:] - phases[0]))
    return paths, changes, math.sqrt(2.0) * float(noise_rad)


def _predicted(
    grid: Grid, elements: list[Element], looks: Sequence[Look], mounting: str
) -> Complexes:
    positions_m = grid.mounted_positions_m(elements, mounting)
    phases = np.angle(
        [
            Response(positions_m, look.radio.carrier_hz, source.range_m).at(
                np.array([source.unit_vector[:2]])
            )[0]
            for look in looks
            if (source := look.source)
        ]
    )
    return np.asarray(np.exp(1j * (phases[1:] - phases[0])))


def _coherence(first: Complexes, second: Complexes) -> float:
    """Of the look that agrees least."""
    return float(np.abs((first * second.conj()).mean(axis=1)).min())


def _distance_rad(first: Complexes, second: Complexes) -> Floats:
    return np.asarray(np.abs(np.angle(first * second.conj())).max(axis=0))


def _check_cables(
    elements: list[Element], changes: Complexes, model: Complexes, noise_rad: float
) -> WiringReport:
    # Each look has a phase of its own. The median finds it despite a few wrong cables.
    changes = changes * (changes * model.conj()).sum(axis=1, keepdims=True).conj()
    changes *= np.exp(-1j * np.median(np.angle(changes * model.conj()), axis=1, keepdims=True))
    errors = _distance_rad(changes, model)
    tolerance = _SWAP_SIGMAS * max(1.5 * float(np.median(errors)), noise_rad, _LEAST_SCATTER_RAD)
    suspects = np.flatnonzero(errors > tolerance)
    # [a, b]: how far path a is from behaving as if it led to b's antenna
    crossed = _distance_rad(changes[:, suspects, None], model[:, None, suspects])
    crossed = np.maximum(crossed, crossed.T)
    swapped: set[tuple[Element, Element]] = set()
    while crossed.size and crossed.min() < tolerance:
        pair = list(np.unravel_index(crossed.argmin(), crossed.shape))
        first, second = sorted(elements[index] for index in suspects[pair])
        swapped.add((first, second))
        crossed[pair] = crossed[:, pair] = np.inf
        errors[suspects[pair]] = 0.0
    misplaced = {elements[i] for i in np.flatnonzero(errors > max(1.5 * tolerance, _STRAY_RAD))}
    unchecked = {
        (elements[a], elements[b])
        for a in range(len(elements))
        for b in np.flatnonzero(_distance_rad(model[:, a, None], model) < 2.0 * tolerance)
        if elements[a] < elements[b]
    }
    return WiringReport(
        swapped=tuple(sorted(swapped)),
        misplaced=tuple(sorted(misplaced)),
        unchecked_pairs=tuple(sorted(unchecked)),
    )
