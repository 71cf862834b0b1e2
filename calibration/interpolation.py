"""Gains between calibrated carriers.

Phase wraps, so two carriers alone do not say how many turns lie between them. A path's delay does.
"""

import cmath
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from calibration.table import PathGain, Point, Table
from drivers.adi.models import gain_band
from drivers.array.antennas import Antennas, Coupling, Patterns
from drivers.array.wiring import SignalPath
from drivers.support.errors import InputError

_RIVAL_RESIDUAL_RAD = math.radians(10.0)
_MOST_TURNS = 200


def point_at(table: Table, carrier_hz: float, max_delay_s: float) -> Point:
    """`max_delay_s` is the most by which paths of unmeasured delay may differ."""
    for point in table.points:
        if point.is_at(carrier_hz):
            return point
    band = [point for point in table.points if gain_band(point.carrier_hz) == gain_band(carrier_hz)]
    below = [point for point in band if point.carrier_hz < carrier_hz]
    if not below or len(below) == len(band):
        carriers = ", ".join(f"{point.carrier_hz / 1e6:.6g}" for point in table.points)
        raise InputError(
            f"the carrier is {carrier_hz / 1e6:.6g} MHz, calibrated at {carriers} MHz. Only "
            "carriers between two calibrated ones in the same gain band (edges at 1300 and 4000 "
            "MHz) are interpolated"
        )
    low, high = below[-1], band[len(below)]
    part = (carrier_hz - low.carrier_hz) / (high.carrier_hz - low.carrier_hz)
    dead = frozenset().union(*(point.dead for point in band))
    anchor = min(low.gains, key=lambda path: (path in dead, low.gains[path].uncertainty_rad))
    gains = {}
    for path in low.gains:
        if path in dead:
            gains[path] = PathGain(0j, math.pi, dead=True)
            continue
        start, end = (point.gains[path].gain / point.gains[anchor].gain for point in (low, high))
        turn_rad, misfit_rad = _turn_between(band, len(below) - 1, path, anchor, max_delay_s)
        gains[path] = PathGain(
            start * abs(end / start) ** part * cmath.exp(1j * part * turn_rad),
            math.hypot(max(p.gains[path].uncertainty_rad for p in (low, high)), misfit_rad),
        )
    older = min(low, high, key=lambda point: point.unix_time_s or math.inf)
    receivers = low.receivers if low.receivers == high.receivers else "missing"
    return replace(
        older,
        carrier_hz=carrier_hz,
        gains=gains,
        routine="interpolated",
        receivers=receivers,
        held_out=low.held_out + high.held_out,
        antennas=_between(low.antennas, high.antennas, part),
    )


def _between(low: Antennas | None, high: Antennas | None, part: float) -> Antennas | None:
    if low is None and high is None:
        return None
    if low is not None and high is not None and low.elements == high.elements:
        if isinstance(low, Coupling) and isinstance(high, Coupling):
            return Coupling.of(low.elements, (1 - part) * low.matrix + part * high.matrix)
        if isinstance(low, Patterns) and isinstance(high, Patterns):
            near, far, part = (low, high, part) if part < 0.5 else (high, low, 1.0 - part)
            change = far.at(near.cosines) - near.at(near.cosines)
            return replace(near, departures=near.departures + part * change)
    raise InputError("the calibrated carriers on either side differ in their model of the antennas")


def _turn_between(
    band: Sequence[Point], low: int, path: SignalPath, anchor: SignalPath, max_delay_s: float
) -> tuple[float, float]:
    """The unwrapped phase from carrier `low` to the next, and how far others stray from it."""
    offsets_hz = np.array([point.carrier_hz - band[low].carrier_hz for point in band])
    ratios = np.array([point.gains[path].gain / point.gains[anchor].gain for point in band])
    phases = np.angle(ratios / ratios[low])
    span_hz, wrapped = offsets_hz[low + 1], phases[low + 1]
    for point in band[low : low + 2]:
        own_s, anchor_s = point.gains[path].delay_s, point.gains[anchor].delay_s
        if own_s is not None and anchor_s is not None:
            expected = -math.tau * span_hz * (own_s - anchor_s)
            return float(wrapped + math.tau * round((expected - wrapped) / math.tau)), 0.0
    # The closest two carriers set the longest delay that the table itself can show.
    reach_s = max(max_delay_s, 0.5 / np.diff(offsets_hz).min())
    most = min(_MOST_TURNS, math.ceil(reach_s * span_hz))
    turns = wrapped + math.tau * np.arange(-most, most + 1)
    delays_s = np.abs(turns) / (math.tau * span_hz)
    strays = np.angle(np.exp(1j * (phases - np.outer(turns, offsets_hz / span_hz))))
    residuals = np.sqrt((strays**2).sum(axis=1) / max(1, len(band) - 2))
    residuals[delays_s > reach_s * (1.0 + 1e-9)] = np.inf
    fitting = np.flatnonzero(residuals <= residuals.min() + _RIVAL_RESIDUAL_RAD)
    plausible = fitting[delays_s[fitting] <= max_delay_s]
    choices = plausible if len(plausible) else fitting
    if len(choices) > 1:
        raise InputError(
            f"the calibrated carriers are too far apart to tell the delay of {path}. Add one "
            f"within {0.4e-6 / max_delay_s:.3g} MHz of another, or lower "
            "calibration_limits.max_delay_ns if the cables are better matched than that"
        )
    return float(turns[choices[0]]), float(residuals[choices[0]])
