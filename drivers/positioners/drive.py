"""Move a positioner safely: within its limits, from one side, and until it has come to rest."""

import math
import time
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from drivers.array.geometry import Direction
from drivers.positioners.mounts import Readings, source_direction
from drivers.positioners.protocol import Positioner
from drivers.positioners.route import one_turn, reaching
from drivers.positioners.settings import Limits, PositionerSettings
from drivers.support.errors import HardwareError, InputError
from drivers.support.interrupts import uninterrupted
from drivers.support.numpy_types import Floats
from drivers.support.trace import TRACE

_POLL_S = 0.1
_STILL_S = 0.4  # at 2.5° a second or more, even a reading in whole degrees changes in this time
_STILL_DEG = 0.05
_PROGRESS_DEG = 0.2
_LONGEST_MOVE_S = 900.0


class Drive:
    """Open it before use. Closing it stops the positioner.

    `limits` are what is left for measuring, once there is room to take up the backlash.
    """

    def __init__(self, settings: PositionerSettings, positioner: Positioner) -> None:
        self.settings = settings
        self.limits: Limits = ()
        self._positioner = positioner
        self._is_taken_up = False
        # Twice the backlash, so that a controller's dead band cannot swallow the last move.
        self._run_up_deg = 2.0 * settings.backlash_deg
        # An operator has waited already, and a simulation has nothing to wait for.
        self._waits = settings.driver not in ("manual", "mock")

    def open(self) -> None:
        self._positioner.open()
        theirs = list(self._positioner.limits_deg())[: self.settings.axes]
        ours = self.settings.limits_deg or theirs
        both = [(max(a, c), min(b, d)) for (a, b), (c, d) in zip(ours, theirs, strict=False)]
        if len(both) < self.settings.axes or any(a + self._run_up_deg >= b for a, b in both):
            raise InputError(
                f"{self.settings.title}: its limits of {spans(theirs)} leave a "
                f"{self.settings.mount} no room to turn. Check positioner.mount and limits_deg."
            )
        is_endless = [math.isinf(a) and self.settings.mount != "turntable" for a, _ in both]
        both = [
            (-180.0, 180.0) if free else own for free, own in zip(is_endless, both, strict=True)
        ]
        usable = tuple(both) if self.settings.limits_deg else one_turn(tuple(both))
        self.limits = tuple((a + self._run_up_deg, b) for a, b in usable)
        self._is_taken_up = False

    def close(self) -> None:
        with uninterrupted():
            try:
                with suppress(HardwareError):  # what ended the work has the better message
                    self._positioner.stop()
            finally:
                self._positioner.close()

    def read(self) -> Readings:
        readings = tuple(map(float, self._positioner.readings_deg()))[: self.settings.axes]
        if len(readings) < self.settings.axes or not all(map(math.isfinite, readings)):
            raise self._fault(f"it reads {readings}, where {self.settings.axes} angles are needed")
        return readings

    def source_at(self, readings: Sequence[float]) -> Direction:
        return source_direction(self.settings.mount, self.settings.source.direction, readings)

    def readings_for(self, wanted: Direction) -> Readings:
        if (readings := reaching(self.settings, self.limits, wanted)) is None:
            raise InputError(
                f"the {self.settings.mount} cannot put the source at {wanted}. It is at "
                f"{self.settings.source.direction} when every axis reads 0, and the limits are "
                f"{spans(self.limits)}."
            )
        return readings

    def go_to(self, target: Readings) -> Readings:
        """Returns what it reads once it has settled there."""
        try:
            if self._run_up_deg:
                # Rising onto the target always leaves the slack on the same side.
                least_rise_deg = -_STILL_DEG if self._is_taken_up else self._run_up_deg
                is_short = np.subtract(target, self.read()) < least_rise_deg
                self._is_taken_up = False
                if is_short.any():
                    self._move(
                        tuple((np.array(target) - self._run_up_deg * is_short).tolist()), 0.0
                    )
            readings = self._move(target, self.settings.settle_s)
        except BaseException:
            with uninterrupted(), suppress(HardwareError):
                self._positioner.stop()
            raise
        self._is_taken_up = True
        return readings

    def require_still(self, readings: Readings) -> None:
        """After samples were taken at these readings."""
        if np.abs(_apart_deg(now := self.read(), readings)).max() > self.settings.tolerance_deg / 2:
            raise self._fault(
                f"it moved from {named(readings)} to {named(now)} while samples were taken. Raise "
                "positioner.settle_s, and stop other programs using it"
            )

    def _move(self, target: Readings, settle_s: float) -> Readings:
        settings, start = self.settings, self.read()
        TRACE.debug("%s: from %s to %s", settings.title, named(start), named(target))
        self._positioner.move_to(target)
        if settings.driver == "manual":
            return self.read()
        rest_s = (_STILL_S + settle_s) * self._waits
        began = still_since = progressed = time.monotonic()
        least = most = np.array(last := start)
        while True:
            now, readings = time.monotonic(), self.read()
            if self._is_outside(readings) and not self._is_outside(start):
                raise self._fault(f"it ran past positioner.limits_deg, to {named(readings)}")
            if np.abs(_apart_deg(readings, last)).max() > _STILL_DEG:
                last, still_since = readings, now
            # Hunting to and fro covers no new ground, and so counts as a stall.
            if (readings < least - _PROGRESS_DEG).any() or (readings > most + _PROGRESS_DEG).any():
                least, most, progressed = (
                    np.minimum(least, readings),
                    np.maximum(most, readings),
                    now,
                )
            is_there = np.abs(_apart_deg(readings, target)).max() <= settings.tolerance_deg
            is_stalled = now - progressed > settings.stall_s + rest_s * is_there
            if is_there and (now - still_since >= rest_s or is_stalled):  # a last digit may flicker
                if self._waits or readings == self.read():
                    return readings
            elif is_stalled or now - began > _LONGEST_MOVE_S:
                raise self._fault(
                    f"it stalled at {named(readings)} on its way to {named(target)}. Look for a "
                    "snagged cable or an end stop; if it is merely coarse, raise "
                    "positioner.tolerance_deg"
                )
            time.sleep(_POLL_S if self._waits else _POLL_S / 10)

    def _is_outside(self, readings: Readings) -> bool:
        slack_deg = self.settings.tolerance_deg
        return any(
            (own - least + slack_deg) % 360.0 > most - least + 2.0 * slack_deg
            for own, (least, most) in zip(readings, self.settings.limits_deg, strict=False)
        )

    def _fault(self, problem: str) -> HardwareError:
        return HardwareError(f"{self.settings.title}: {problem}.")


def named(readings: Sequence[float]) -> str:
    return " and ".join(f"{own:z.1f}°" for own in readings)


def spans(limits: Sequence[tuple[float, float]]) -> str:
    return " and ".join(f"{least:g}° to {most:g}°" for least, most in limits)


def _apart_deg(first: Readings, second: Readings) -> Floats:
    """A controller may read 350 for -10."""
    return np.asarray((np.subtract(first, second) + 180.0) % 360.0 - 180.0)
