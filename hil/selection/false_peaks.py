"""How nearly another direction imitates the true one. The bound knows nothing of this."""

import math
from collections.abc import Sequence

import numpy as np

from drivers.array.geometry import Place
from drivers.support.numpy_types import Floats

_POINTS_PER_FRINGE = 12
_OUT_OF_REACH = -2.0  # under any cosine


def false_peak(
    groups: Sequence[Sequence[Place]],
    step_rad: tuple[float, float],
    samples: Sequence[int] | None = None,
) -> float:
    """The highest side peak of the mean cosine of the phase mismatch, over pairs in a dwell.

    The true direction scores 1. `step_rad` is the carrier phase across one pitch in x and in y.
    Aliases of the grid itself, at a pitch of half a wavelength or more, are left out: no choice
    of elements avoids them.
    """
    pattern = _pattern(groups, step_rad, samples)
    padded = np.pad(pattern, 1, constant_values=_OUT_OF_REACH)
    rows = np.maximum(np.maximum(padded[:-2], padded[2:]), padded[1:-1])
    is_top = pattern >= np.maximum(np.maximum(rows[:, :-2], rows[:, 2:]), rows[:, 1:-1])
    is_top[pattern.shape[0] // 2, pattern.shape[1] // 2] = False
    return float(pattern.max(where=is_top, initial=-1.0))


def inverted_peak(groups: Sequence[Sequence[Place]], step_rad: tuple[float, float]) -> float:
    """How nearly another direction imitates the true one with every pair's phase half a turn off.

    An AD936x inverts its second receiver, and uncalibrated that does just this.
    """
    pattern = _pattern(groups, step_rad, None)
    return -float(pattern.min(where=pattern > _OUT_OF_REACH, initial=1.0))


def _pattern(
    groups: Sequence[Sequence[Place]],
    step_rad: tuple[float, float],
    samples: Sequence[int] | None,
) -> Floats:
    weights: dict[Place, float] = {}
    for group, length in zip(groups, samples or [1] * len(groups), strict=True):
        for index, (x, y) in enumerate(group):
            for other_x, other_y in group[:index]:
                baseline = (x - other_x, y - other_y)
                weights[baseline] = weights.get(baseline, 0.0) + length / len(group)
    baselines, shares = np.array(list(weights)), np.array(list(weights.values()))
    axes = []
    for longest, step in zip(np.abs(baselines).max(axis=0), step_rad, strict=True):
        reach = min(math.pi, 2.0 * step)
        half = max(4, math.ceil(_POINTS_PER_FRINGE * longest * reach / math.tau))
        axes.append(np.arange(-half, half + 1) * (reach / half))
    along_x, along_y = (np.exp(1j * np.outer(axes[n], baselines[:, n])) for n in (0, 1))
    pattern = ((along_x * (shares / shares.sum())) @ along_y.T).real
    # Two directions are at most 2 apart in direction cosines.
    pattern[(axes[0][:, None] / step_rad[0]) ** 2 + (axes[1] / step_rad[1]) ** 2 > 4.0] = (
        _OUT_OF_REACH
    )
    return np.asarray(pattern)


def steering_false_peak(elements: Sequence[Place], step_rad: tuple[float, float]) -> float:
    """The same for a set as one array, on the scale |aᴴa′| / count."""
    count = len(elements)
    return math.sqrt(max(0.0, (1.0 + (count - 1) * false_peak([elements], step_rad)) / count))
