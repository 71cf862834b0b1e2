"""Find control lines that are reversed, shuffled or inverted, from looks in several directions.

Such lines still reach every antenna once, so one direction cannot show them. Each way to miswire
them says which antenna each path really has, and so how its phase changes between directions.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from drivers.array.wiring import SignalPath
from drivers.support.numpy_types import Complexes, Floats
from drivers.switches.control_lines import ControlLines, Miswiring

# A mistake is named if it leaves this share of the misfit of the paths that it moves, at most.
_CLEARLY_LESS = 0.25
_LEAST_MISFIT = 0.15  # of those paths, as listed: about 22° RMS
_MOST_LEFT = 0.4  # over all paths, under the mistake: about 35° RMS, as in a lively room


def miswired_lines(
    controls: Sequence[ControlLines],
    paths: Sequence[SignalPath],
    changes: Complexes,
    predicted: Mapping[SignalPath, Complexes],
) -> tuple[str, Complexes] | None:
    """The mistake that explains these phase changes best, in words, and the changes under it."""
    listed = np.column_stack([predicted[path] for path in paths])
    before = misfits(changes, listed)
    if before.max() < _LEAST_MISFIT:
        return None
    best, found = min(before.mean(), _MOST_LEFT), None
    worst = [paths[number] for number in before.argsort()[-2:]]
    for lines in controls:
        for mistake in lines.miswirings():
            # One that moves any path moves two, so it must move the two that fit worst.
            if any(lines.reached(path, mistake) == path for path in worst):
                continue
            if not (reached := _reached(lines, mistake, paths)):
                continue
            model = np.column_stack([predicted[path] for path in reached])
            after = misfits(changes, model)
            moved = [was != now for was, now in zip(paths, reached, strict=True)]
            if (
                after.mean() < best - 1e-9
                and before[moved].mean() > _LEAST_MISFIT
                and after[moved].mean() < _CLEARLY_LESS * before[moved].mean()
            ):
                best, found = after.mean(), (_advice(lines, mistake), model)
    return found


def hides_a_miswiring(
    controls: Sequence[ControlLines],
    paths: Sequence[SignalPath],
    predicted: Mapping[SignalPath, Complexes],
) -> bool:
    """Whether some common mistake would change these looks too little to be named."""
    listed = np.column_stack([predicted[path] for path in paths])
    for lines in controls:
        for mistake in lines.common_miswirings() if lines.pin_names else ():
            reached = _reached(lines, mistake, paths)
            if any(moved := [was != now for was, now in zip(paths, reached, strict=False)]):
                model = np.column_stack([predicted[path] for path in reached])
                if misfits(model, listed)[moved].mean() < _LEAST_MISFIT:
                    return True
    return False


def misfits(changes: Complexes, model: Complexes) -> Floats:
    """Each path's mean square distance from the model, once each look's own phase is taken out."""
    ratios = changes * model.conj()
    ratios = ratios * np.exp(-1j * np.angle(ratios.sum(axis=1, keepdims=True)))
    return np.asarray((np.abs(ratios - 1.0) ** 2).mean(axis=0))


def _reached(
    lines: ControlLines, mistake: Miswiring, paths: Sequence[SignalPath]
) -> list[SignalPath]:
    """Empty if it would leave one of these working paths with no antenna."""
    reached = []
    for path in paths:
        if (own := lines.reached(path, mistake)) is None:
            return []
        reached.append(own)
    return reached


def _advice(lines: ControlLines, mistake: Miswiring) -> str:
    fits: dict[str, list[int]] = {}
    for number in mistake.switches:
        listed, fitting = lines.table[number], mistake.fitting(lines.table[number])
        keys = {"pins": list(fitting.pins)} if fitting.pins != listed.pins else {}
        if fitting.port_codes != listed.port_codes:
            keys["codes"] = list(fitting.port_codes)
        text = ", ".join(f"{key}: {value}" for key, value in keys.items())
        if fitting.off_code != listed.off_code:
            text += f", off_code: {fitting.off_code}"
        if text:
            fits.setdefault(text, []).append(number)
    switches = [number for numbers in fits.values() for number in numbers]
    is_reversed = all(
        mistake.fitting(lines.table[n]).pins == lines.table[n].pins[::-1] for n in switches
    )
    kinds = [
        *(
            ["reversed" if is_reversed else "in another order"]
            * any("pins" in text for text in fits)
        ),
        *(["inverted"] * bool(mistake.inverted)),
    ]
    fault = f"The control lines of {lines.named(switches)} are {' and '.join(kinds)}."
    if lines.pin_names is None:
        return f"{fault} Mend them, or renumber the channels in the wiring table."
    settings = "; ".join(f"`{text}` for {lines.named(own)}" for text, own in fits.items())
    return f"{fault} Mend them, or write in the rig file: {settings}."
