"""Share a stage's samples among its dwells by what each tells."""

from collections.abc import Sequence

import numpy as np

from drivers.array.wiring import PathGroup
from drivers.dwell import DwellPlan
from drivers.support.numpy_types import Floats

# Long enough to find a pilot at 0 dB, so that every chosen element still checks the fit.
SHORT_DWELL_SAMPLES = 32
_STEPS = 150


def best_shares(dwell_moments: Floats, weighting: Floats) -> Floats:
    """The fractions of time that minimise the cost, by the multiplicative design algorithm."""
    shares = np.full(len(dwell_moments), 1.0 / len(dwell_moments))
    on_xx, on_xy, on_yy = weighting[:3].tolist()
    for _ in range(_STEPS):
        xx, xy, yy = shares.dot(dwell_moments).tolist()
        ratio = (on_xx * xx + on_xy * xy + on_yy * yy) / (xx * yy - xy * xy)
        # Minus the cost's gradient, up to a positive factor.
        slope = (ratio * yy - on_xx, -2.0 * ratio * xy - on_xy, ratio * xx - on_yy)
        shares = shares * np.sqrt(np.maximum(dwell_moments.dot(slope), 0.0)) + 1e-12
        shares /= shares.sum()
    return shares


def shared_dwells(
    groups: Sequence[PathGroup], shares: Sequence[float], total: int
) -> list[DwellPlan]:
    """Dwells that add up to `total`, none of them shorter than it must be."""
    floor = min(SHORT_DWELL_SAMPLES, total // len(groups))
    wanted = [max(0.0, share * total - floor) for share in shares]
    scale = (total - floor * len(groups)) / (sum(wanted) or 1.0)
    lengths = [floor + int(extra * scale) for extra in wanted]
    lengths[lengths.index(max(lengths))] += total - sum(lengths)
    return [DwellPlan(group, length) for group, length in zip(groups, lengths, strict=True)]
