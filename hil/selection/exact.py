"""The global minimum of the paper's cost, as an integer programme.

1 / cost is the least over t of Σ (across + t along)², which is linear in the choice of elements.
So maximise a variable held under that sum at several t, and add the t that each solution violates
until there is none.
"""

import ctypes
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from drivers.support.errors import InputError
from drivers.support.numpy_types import Floats
from hil.selection.model import HUB, SelectionModel

# Large arrays have many sets within millionths of each other, and ranking those takes minutes.
MOST_ELEMENTS_EXACT = 17 * 17
LARGE_ARRAY_GAP = 1e-4
_ROUNDING = 1e-9
_MOST_CUTS = 200
_SOLVE_LIMIT_S = 60.0


def exact_set(model: SelectionModel, chosen: list[int], azimuth_deg: float) -> list[int]:
    """The best set of the same size as `chosen`, a good set from which to start."""
    azimuth = math.radians(azimuth_deg)
    along = model.points @ (math.cos(azimuth), math.sin(azimuth))
    across = model.points @ (-math.sin(azimuth), math.cos(azimuth))
    gap = 0.0 if len(model.elements) <= MOST_ELEMENTS_EXACT else LARGE_ARRAY_GAP

    def information(indices: list[int]) -> tuple[float, float]:
        a, b = across[indices], along[indices]
        slope = -float(a @ b) / max(float(b @ b), 1e-12)
        return float(((a + slope * b) ** 2).sum()), slope

    best, slope = information(chosen)
    forced, undecided = _presolve(across, along, len(chosen) - 1, best, slope)
    # Opposite elements are interchangeable, so each such pair is one variable from 0 to 2.
    twins: dict[tuple[float, ...], list[int]] = {}
    for index in undecided:
        twins.setdefault(tuple(model.moments[index]), []).append(index)
    heads, stock = [pair[0] for pair in twins.values()], [len(pair) for pair in twins.values()]
    slopes = [slope + step for step in (0.0, -0.03, 0.03, -0.1, 0.1, -0.3, 0.3, -1.0, 1.0)]
    for _ in range(_MOST_CUTS if heads else 0):
        gains = (across + np.array(slopes)[:, None] * along) ** 2
        missing = len(chosen) - 1 - len(forced)
        numbers, ceiling = _maximise_least(
            gains[:, heads], gains[:, forced].sum(1), stock, missing, gap
        )
        taken = zip(twins.values(), numbers, strict=True)
        candidate = [HUB, *forced, *(index for pair, number in taken for index in pair[:number])]
        found, slope = information(candidate)
        if found > best and model.gives_direction(candidate):
            chosen, best = candidate, found
        if ceiling <= best * (1.0 + _ROUNDING + gap) or slope in slopes:
            break
        slopes.append(slope)
    return chosen


def _presolve(
    across: Floats, along: Floats, count: int, known: float, slope: float
) -> tuple[list[int], list[int]]:
    """The elements that any set as good as the known one must hold, and those it may.

    At any t the `count` largest terms bound every set from above. An element whose exchange
    would pull that bound under the known value is decided.
    """
    gains = (across[1:] + (slope + np.linspace(-0.2, 0.2, 41))[:, None] * along[1:]) ** 2
    ranked = -np.sort(-gains, axis=1)
    slack = ranked[:, :count].sum(axis=1, keepdims=True) - known * (1.0 - _ROUNDING)
    needed = (gains - ranked[:, count, None] > slack).any(axis=0)
    useless = (ranked[:, count - 1, None] - gains > slack).any(axis=0)
    return (1 + np.flatnonzero(needed)).tolist(), (1 + np.flatnonzero(~needed & ~useless)).tolist()


def _maximise_least(
    gains: Floats, offsets: Floats, stock: list[int], total: int, gap: float
) -> tuple[list[int], float]:
    """Whole numbers up to `stock`, adding up to `total`, that maximise the least row."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    means = gains.mean(axis=1)  # taken out of each row to keep the problem well conditioned
    cuts = np.column_stack([means[:, None] - gains, np.ones(len(gains))])
    # HiGHS now and then rejects its own solution by a rounding error; its presolve takes
    # another route.
    for presolve in (False, True):
        with _native_output_muted():
            result = milp(
                c=[0.0] * len(stock) + [-1.0],
                integrality=[1] * len(stock) + [0],
                bounds=Bounds(0, [*stock, np.inf]),
                constraints=[
                    LinearConstraint(cuts, ub=offsets + means * total),
                    LinearConstraint([[1.0] * len(stock) + [0.0]], total, total),
                ],
                options={
                    "mip_rel_gap": gap / 2,
                    "time_limit": _SOLVE_LIMIT_S,
                    "presolve": presolve,
                },
            )
        if result.success:
            return np.rint(result.x[:-1]).astype(int).tolist(), -float(result.mip_dual_bound)
    raise InputError(f"the exact optimum was not found ({result.message}). Use the greedy method.")


@contextmanager
def _native_output_muted() -> Iterator[None]:
    """HiGHS prints stray debugging lines straight to standard output, which may carry JSON."""
    saved = os.dup(1)
    try:
        with open(os.devnull, "wb") as null:
            os.dup2(null.fileno(), 1)
        yield
    finally:
        if os.name == "posix":
            ctypes.CDLL(None).fflush(None)
        os.dup2(saved, 1)
        os.close(saved)
