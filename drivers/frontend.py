"""A radio and a switch, joined by the wiring."""

import time
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from drivers.array.geometry import Element
from drivers.array.packing import order_for_few_moves, pack
from drivers.array.wiring import Wiring, channels_of
from drivers.dwell import Dwell, DwellPlan, equal_dwells, is_clipped
from drivers.protocols import Radio, Switch, Transmitter
from drivers.support.errors import HardwareError, InputError
from drivers.support.interrupts import uninterrupted


class SwitchedFrontEnd:
    """Per dwell: switch, wait until settled, then capture."""

    def __init__(
        self,
        wiring: Wiring,
        radio: Radio,
        switch: Switch | None,
        transmitter: Transmitter | None = None,
    ) -> None:
        self.wiring = wiring
        self.radio = radio
        self.switch = switch
        self.transmitter = transmitter
        self._devices = [device for device in (radio, switch, transmitter) if device is not None]
        self._closed: frozenset[int] = frozenset()

    def open(self) -> None:
        try:
            for device in self._devices:
                device.open()
        except BaseException:
            self.close()
            raise
        self._closed = frozenset()

    def close(self) -> None:
        """Close every device, the transmitter first, even if one of them fails."""
        failures = []
        with uninterrupted():
            for device in reversed(self._devices):
                try:
                    device.close()
                except HardwareError as error:
                    failures.append(error)
        if failures:
            raise failures[0]

    def reconnect(self) -> None:
        """After a timeout a late reply could answer the wrong question, so start afresh."""
        with suppress(HardwareError):
            self.close()
        self.open()

    def capture_elements(self, elements: Sequence[Element], samples: int) -> list[Dwell]:
        """Share `samples` among as few phase-linked dwells as hold these elements."""
        groups = order_for_few_moves(pack(self.wiring, elements))
        return self.capture(equal_dwells(groups, samples), "scan")

    def capture(self, plan: Sequence[DwellPlan], stage: str) -> list[Dwell]:
        first, last = (len(self._closed ^ channels_of(plan[end].paths)) for end in (0, -1))
        if last < first:
            plan = plan[::-1]
        return [self._dwell(step, stage) for step in plan]

    def capture_muted(self, plan: Sequence[DwellPlan]) -> list[Dwell]:
        """What is on the air besides our own pilot. After a fault the pilot stays off."""
        assert self.transmitter is not None
        self.transmitter.key(False)
        dwells = self.capture(plan, "muted")
        self.transmitter.key(True)
        return dwells

    def capture_without(self, step: DwellPlan, left_open: frozenset[int]) -> Dwell:
        """A dwell with some of its channels left open, to show that they matter."""
        return self._dwell(step, "open", left_open)

    def _dwell(self, step: DwellPlan, stage: str, left_open: frozenset[int] = frozenset()) -> Dwell:
        wanted = channels_of(step.paths) - left_open
        if conflict := self.wiring.conflict(wanted):
            raise InputError(f"this dwell cannot be switched in: {conflict}")
        started = time.perf_counter()
        moves = 0 if self.switch is None else self.switch.select(wanted)
        switching_s = time.perf_counter() - started
        self._closed = wanted
        unix_time_s = time.time()
        block = self.radio.capture(step.samples)
        receivers = [path.receiver for path in step.paths]
        if block.ndim != 2 or len(block) <= max(receivers) or block.shape[1] != step.samples:
            raise HardwareError(
                f"the radio returned samples of shape {block.shape} where {max(receivers) + 1} "
                f"receivers of {step.samples} were needed. Check its driver."
            )
        # Single precision holds every converter's codes exactly, and is what gets recorded.
        samples = block[receivers].astype(np.complex64, copy=False)
        if not np.isfinite(samples).all():
            raise HardwareError("the radio returned NaN or infinite samples. Check its driver.")
        flags = ("clipped",) if is_clipped(samples) else ()
        return Dwell(step.paths, samples, stage, unix_time_s, flags, moves, switching_s)
