"""Keep each pilot's frequency lock, and key our own transmitter to make sure of it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

from drivers.dwell import Dwell, DwellPlan
from drivers.pilot.detector import Detector
from drivers.pilot.lock import Lock

Result = TypeVar("Result")
_MUTED_DWELLS = 8  # a steady tone needs no more to show
_SUSPICIOUS_RISE = 4.0  # in power: a carrier may have come on at the pilot's own frequency


class Identity:
    """`capture_muted` takes dwells with the rig's own transmitter off, if it has one."""

    def __init__(
        self,
        capture_muted: Callable[[Sequence[DwellPlan]], list[Dwell]] | None = None,
        locks: Sequence[Lock] = (),
    ) -> None:
        self.locks = tuple(locks)
        self._capture_muted = capture_muted

    def confirmed(self, attempt: Callable[[Sequence[Lock]], tuple[Result, Detector]]) -> Result:
        """Do the work. If it found a new pilot, and keying shows interferers, do it again.

        The locks change only if the work succeeds.
        """
        result, detector = attempt(self.locks)
        if self._capture_muted is not None and _is_news(detector):
            dwells = detector.dwells[-_MUTED_DWELLS:]
            last = [dwell for dwell in dwells if dwell.carrier_hz == dwells[-1].carrier_hz]
            muted = self._capture_muted([replace(dwell.plan, carrier_hz=None) for dwell in last])
            if interferers := detector.afresh(muted).steady_tones():
                result, detector = attempt([Lock(None, interferers)])
        self.locks = tuple(detection.lock for detection in detector.detections())
        return result


def _is_news(detector: Detector) -> bool:
    """A rig with a transmitter has one pilot."""
    now, before = detector.detections()[0].lock.pilot, detector.locks[0]
    if now is None or before.pilot is None:
        return now is not None
    return not before.holds(now) or now.power > _SUSPICIOUS_RISE * before.pilot.power
