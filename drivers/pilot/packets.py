"""Cut dwells down to the packets in them."""

from collections.abc import Sequence

import numpy as np

from drivers.pilot.capture import Capture, Excerpt

_BLOCK_SAMPLES = 32  # enough for a steady power at 3 dB, and far shorter than a packet
_LEAST_STEP = 2.0  # from off to on
# A packet is on or off. A signal that only fades spends far more of its time between the two.
_BETWEEN = (0.25, 0.6)
_MOST_BETWEEN = 0.3  # of the time that it is on


def packets_in(dwells: Sequence[Capture]) -> list[Capture] | None:
    """Each dwell's longest packet, or the whole dwell. None if nothing is keyed on and off."""
    cut: list[Capture] = list(dwells)
    between = on = 0
    for index, dwell in enumerate(dwells):
        blocks = dwell.samples.shape[1] // _BLOCK_SAMPLES
        if blocks < 4:
            continue
        rows = dwell.samples[:, : blocks * _BLOCK_SAMPLES].reshape(len(dwell.paths), blocks, -1)
        power = rows.var(axis=2, dtype=complex).real.sum(axis=0)
        low, high = np.sort(power)[[1, -2]]
        if not high > _LEAST_STEP * low:
            continue
        level = (power - low) / (high - low)
        edges = np.flatnonzero(np.diff(level > 0.5, prepend=False, append=False)).reshape(-1, 2)
        start, end = edges[np.diff(edges).argmax()] * _BLOCK_SAMPLES
        cut[index] = Excerpt.of(dwell, dwell.samples[:, start:end])
        between += int(((level > _BETWEEN[0]) & (level < _BETWEEN[1])).sum())
        on += int((level >= _BETWEEN[1]).sum())
    return cut if on and between < _MOST_BETWEEN * on else None
