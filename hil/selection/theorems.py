"""The paper's two closed-form sets."""

import math
from itertools import combinations

import numpy as np

from drivers.array.geometry import Element
from drivers.support.numpy_types import Floats
from hil.selection.bound import azimuth_weighting, cost, point_moments
from hil.selection.model import HUB, SelectionModel


def tiers(model: SelectionModel) -> list[list[int]]:
    """Theorem 1's order: ring by ring from the edge, and along each ring from its corners."""
    xs, ys = model.grid.xs, model.grid.ys
    grouped: dict[tuple[int, int], list[int]] = {}
    for index, (x, y) in enumerate(model.elements[1:], start=1):
        inward = sorted((min(x - xs[0], xs[-1] - x), min(y - ys[0], ys[-1] - y)))
        grouped.setdefault((inward[0], inward[1]), []).append(index)
    return [grouped[key] for key in sorted(grouped)]


def theorem_set(model: SelectionModel, count: int, weighting: Floats) -> list[int]:
    """Theorem 1's set. The members of a partly used tier differ in worth, so the best are taken."""
    chosen = [HUB]
    for tier in tiers(model):
        missing = count - len(chosen)
        if len(tier) >= missing:
            options = np.array([chosen + list(extra) for extra in combinations(tier, missing)])
            best: list[int] = options[cost(model.set_moments(options), weighting).argmin()].tolist()
            return best
        chosen += tier
    return chosen


def diagonal_boundary_deg(size: int) -> float:
    """From here to 90° less this, the best start set leaves out the corner."""
    m = size - 1
    square = m * m * (3 * m * m - 6 * m + 2)
    half_linear = m * (3 * m**3 - 10 * m * m + 12 * m - 4)
    constant = (m - 2) * (3 * m - 2) * (m * m - 2 * m + 2)
    root = (half_linear + math.sqrt(half_linear**2 - square * constant)) / square
    return math.degrees(math.atan(root))


def theorem_start(size: int, azimuth_deg: float) -> list[Element]:
    """Theorem 2's two partners of the centre, worked in the first octant and mirrored back."""
    half = size // 2
    folded_deg = azimuth_deg % 180.0
    mirrored = folded_deg > 90.0
    folded_deg = min(folded_deg, 180.0 - folded_deg)
    transposed = folded_deg > 45.0
    folded_deg = min(folded_deg, 90.0 - folded_deg)
    if folded_deg > diagonal_boundary_deg(size):
        pair: list[Element] = [(-half, half - 1), (1 - half, half)]
    else:
        ideal_x = half * (1.0 - 2.0 * math.tan(math.radians(folded_deg)))
        options: list[list[Element]] = [
            [(-half, half), (max(x, 1 - half), half)]
            for x in (math.floor(ideal_x), math.ceil(ideal_x))
        ]
        costs = cost(point_moments(np.array(options)).sum(axis=1), azimuth_weighting(folded_deg))
        pair = options[int(costs.argmin())]
    if transposed:
        pair = [(-y, -x) for x, y in pair]
    return [(-x, y) for x, y in pair] if mirrored else pair
