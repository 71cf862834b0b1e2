"""How long the RF takes to follow a move that the switch has confirmed."""

import math
from statistics import median

import numpy as np

from drivers.capture.step_response import SETTLED
from drivers.dwell import Dwell, DwellPlan
from hil.bench.doctor.exam import Exam, Measured
from hil.control.acquisition import SCAN

LONGEST_S = 0.12  # four times the slowest coaxial relay
_MOST_SAMPLES = 1 << 21
_BLOCKS = 600
_MOVES = 3
_DOUBT_MS = 0.25  # one block of the measurement
MARGIN = 1.5  # switches slow down as they wear or warm
_SIGMAS = 5.0


def settling_of(exam: Exam) -> Measured:
    needed_ms = _settling_ms(exam) if exam.live else None
    given_ms = max((own.settle_ms for own in exam.rig.settings.controllers), default=0.0)
    found = Measured({"settling_ms": needed_ms})
    if needed_ms is not None and needed_ms > given_ms + _DOUBT_MS:
        found.warnings.append(
            f"switch.settle_ms of {given_ms:g} is too short: the RF settles {needed_ms:.1f} ms "
            f"after a move is confirmed. Set it to {math.ceil(MARGIN * needed_ms)}."
        )
    return found


def _settling_ms(exam: Exam) -> float | None:
    """From buffers taken with no wait at all. None if the switch or the air does not allow that."""
    switch, rate_hz = exam.bench.devices.switch, exam.state.sample_rate_hz
    if switch is None or rate_hz is None or not hasattr(switch, "waits_to_settle"):
        return None
    groups = [dwell.paths for dwell in exam.survey.dwells]
    if len(groups) < 2 or exam.wiring.sequenced or exam.survey.detection.flags:
        return None
    samples = min(_MOST_SAMPLES, round(LONGEST_S * rate_hz))
    switch.waits_to_settle = False
    try:
        # The scan ended on its last group, so each of these is a move.
        plans = [DwellPlan(groups[-(move % 2)], samples) for move in range(_MOVES)]
        dwells = [exam.bench.front_end.capture([plan], SCAN)[0] for plan in plans]
    finally:
        switch.waits_to_settle = True
    return 1e3 * median(map(_unsettled_share, dwells)) * samples / rate_hz


def _unsettled_share(dwell: Dwell) -> float:
    """Up to the last block whose product of the channels is not yet what it ends up as."""
    rows = dwell.samples[:, : dwell.samples.shape[1] // _BLOCKS * _BLOCKS]
    blocks = (rows - rows.mean(axis=1, keepdims=True)).reshape(len(rows), _BLOCKS, -1)
    products = np.vecdot(blocks[0], blocks).T
    tail = products[-_BLOCKS // 4 :]
    allowed = np.maximum(SETTLED * np.abs(tail.mean(axis=0)), _SIGMAS * tail.std(axis=0))
    unsettled = np.flatnonzero((np.abs(products - tail.mean(axis=0)) > allowed).any(axis=1))
    return float(unsettled.max(initial=-1) + 1) / _BLOCKS
