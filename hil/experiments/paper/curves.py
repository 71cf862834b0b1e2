"""Bounds under the paper's model, for every count and whole degree of azimuth."""

from functools import lru_cache

import numpy as np

from drivers.support.numpy_types import Floats
from hil.selection.bound import azimuth_weighting, cost, paper_crlb_rad2
from hil.selection.methods import choose
from hil.selection.model import paper_model

AZIMUTHS_DEG = np.arange(180)  # the bound repeats every half turn
RANDOM_STARTS = 10
# The bound of a set whose cost is 1.
_UNIT_RAD2 = paper_crlb_rad2([(1, 0), (0, 1)], 0.0)


def counts(size: int) -> range:
    return range(3, size * size + 1)


@lru_cache(maxsize=64)
def _moments(size: int, method: str, seed: int) -> Floats:
    """As [azimuth chosen for, count - 3, moment]."""
    model = paper_model(size)
    if method == "expected":
        fixed = [
            model.moments[choose(model, count, None, method)].sum(axis=0) for count in counts(size)
        ]
        return np.tile(fixed, (len(AZIMUTHS_DEG), 1, 1))
    # A greedy set of any count is the beginning of the whole array's greedy order.
    orders = [
        choose(model, size * size, az, method, 1000 * seed + az) for az in AZIMUTHS_DEG.tolist()
    ]
    return np.asarray(model.moments[np.array(orders)].cumsum(axis=1)[:, 2:])


def bounds_rad2(size: int, method: str, error_deg: int = 0, seed: int = 0) -> Floats:
    """As [true azimuth, count - 3], for sets chosen for an azimuth that is `error_deg` off."""
    moments = np.roll(_moments(size, method, seed), -error_deg, axis=0)
    return _UNIT_RAD2 * np.array(
        [cost(moments[az], azimuth_weighting(az)) for az in AZIMUTHS_DEG.tolist()]
    )


def random_start_bounds_rad2(size: int) -> Floats:
    return np.asarray(
        np.mean([bounds_rad2(size, "random", seed=seed) for seed in range(RANDOM_STARTS)], axis=0)
    )


def bound_curve_rad2(
    size: int, count: int, method: str, azimuths_deg: Floats, error_deg: float = 0.0
) -> Floats:
    """For one count, with the azimuth given to selection off by `error_deg` in a random sense."""
    model, signs = paper_model(size), np.random.default_rng(0).choice([-1, 1], len(azimuths_deg))
    sets = (
        model.elements_at(choose(model, count, azimuth + sign * error_deg, method, seed))
        for seed, (azimuth, sign) in enumerate(
            zip(azimuths_deg.tolist(), signs.tolist(), strict=True)
        )
    )
    return np.array(
        [paper_crlb_rad2(e, azimuth) for e, azimuth in zip(sets, azimuths_deg, strict=True)]
    )


def tolerance_deg(size: int) -> Floats:
    """The largest azimuth error, either way, up to which greedy still beats Theorem 1's set."""
    fixed = bounds_rad2(size, "expected") * (1.0 - 1e-9)
    ahead, tolerance = bounds_rad2(size, "greedy") < fixed, np.zeros(fixed.shape)
    for error_deg in range(1, 91):
        for signed_deg in (error_deg, -error_deg):
            ahead &= bounds_rad2(size, "greedy", signed_deg) < fixed
        if not ahead.any():
            break
        tolerance += ahead
    return tolerance
