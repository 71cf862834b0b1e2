"""A radio and a switch, joined by the wiring."""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from drivers.array.geometry import Element
from drivers.array.packing import order_for_few_moves, pack
from drivers.array.wiring import PathGroup, Wiring, channels_of, time_shares
from drivers.capture.protocols import Radio, Switch, Transmitter, Tunable
from drivers.dwell import Dwell, DwellPlan, RadioState, clips, equal_dwells, extremes, same_carrier
from drivers.support.errors import HardwareError, InputError
from drivers.support.interrupts import uninterrupted
from drivers.support.numpy_types import Complexes
from drivers.support.trace import TRACE


@contextmanager
def keyed_off(transmitter: Transmitter) -> Iterator[None]:
    try:
        transmitter.key(False)
        yield
    finally:
        with uninterrupted():
            transmitter.key(True)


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
        self._home_hz: float | None = None  # the carrier to return to, once it has been left
        self._tuned_hz: float | None = None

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
            steps = [device.close for device in reversed(self._devices)]
            steps.insert(self.transmitter is not None, self._return_home)
            for step in steps:
                try:
                    step()
                except HardwareError as error:
                    failures.append(error)
        if failures:
            raise failures[0]

    def reconnect(self) -> None:
        """After a timeout a late reply could answer the wrong question, so start afresh."""
        with suppress(HardwareError):
            self.close()
        self.open()

    def tune(self, carrier_hz: float) -> bool:
        """Move the radio and the transmitter there and read it back. False if already there."""
        if self._tuned_hz is None:
            self._tuned_hz = self.radio.state().carrier_hz
        if same_carrier(carrier_hz, self._tuned_hz):
            return False
        if not isinstance(self.radio, Tunable):
            raise InputError("acquisition.hops needs a radio with a tune(carrier_hz) method")
        self._home_hz, self._tuned_hz = self._home_hz or self._tuned_hz, None
        if self.transmitter is not None:
            self.transmitter.tune(carrier_hz)
        self.radio.tune(carrier_hz)
        if not same_carrier(carrier_hz, found_hz := self.radio.state().carrier_hz):
            raise HardwareError(
                f"the radio reads back {found_hz / 1e6:.6g} MHz after being tuned to "
                f"{carrier_hz / 1e6:.6g} MHz. Check that it covers acquisition.hops."
            )
        self._tuned_hz = found_hz
        return True

    def state(self) -> RadioState:
        """The radio's settings, with the rig's own carrier even while it is on a hop."""
        state = self.radio.state()
        return state if self._home_hz is None else replace(state, carrier_hz=self._home_hz)

    def _return_home(self) -> None:
        home_hz, self._home_hz, self._tuned_hz = self._home_hz, None, None
        if home_hz is not None and isinstance(self.radio, Tunable):
            with suppress(HardwareError):  # a radio that is gone has a better error to give
                self.radio.tune(home_hz)

    def capture_elements(self, elements: Sequence[Element], samples: int) -> list[Dwell]:
        """Share `samples` among as few phase-linked dwells as hold these elements."""
        groups = order_for_few_moves(pack(self.wiring, elements))
        return self.capture(equal_dwells(groups, samples), "scan")

    def capture(self, plan: Sequence[DwellPlan], stage: str) -> list[Dwell]:
        first, last = (len(self._closed ^ channels_of(plan[end].paths)) for end in (0, -1))
        if last < first and plan[0].carrier_hz == plan[-1].carrier_hz:
            plan = plan[::-1]
        return [self._dwell(step, stage) for step in plan]

    def capture_muted(self, plan: Sequence[DwellPlan]) -> list[Dwell]:
        """What is on the air besides our own pilot, with the switch held still for each dwell."""
        assert self.transmitter is not None
        held = [
            DwellPlan(step.paths[:1], step.samples) if time_shares(step.paths) > 1 else step
            for step in plan
        ]
        with keyed_off(self.transmitter):
            return [self._dwell(step, "muted") for step in held]

    def capture_without(self, step: DwellPlan, left_open: frozenset[int]) -> Dwell:
        """A dwell with some of its channels left open, to show that they matter."""
        return self._dwell(step, "open", channels_of(step.paths) - left_open)

    def capture_held(self, step: DwellPlan, closed: frozenset[int]) -> Dwell:
        """The step's receivers, with the switch held at these channels in place of its paths'."""
        return self._dwell(step, "held", closed)

    def _dwell(self, step: DwellPlan, stage: str, closed: frozenset[int] | None = None) -> Dwell:
        wanted = channels_of(step.paths) if closed is None else closed
        if conflict := self.wiring.conflict(wanted):
            raise InputError(f"this dwell cannot be switched in: {conflict}")
        if step.carrier_hz is not None:
            self.tune(step.carrier_hz)
        TRACE.debug(
            "%s dwell: %d samples with channels %s closed", stage, step.samples, sorted(wanted)
        )
        started = time.perf_counter()
        moves = 0 if self.switch is None else self.switch.select(wanted)
        switching_s = time.perf_counter() - started
        self._closed = wanted
        unix_time_s = time.time()
        samples, flags = self._checked(self.radio.capture(step.samples), step.paths, step.samples)
        carrier_hz = None if step.carrier_hz is None else self._tuned_hz
        return Dwell(step.paths, samples, stage, unix_time_s, flags, moves, switching_s, carrier_hz)

    def _checked(
        self, block: Complexes, paths: PathGroup, count: int
    ) -> tuple[Complexes, tuple[str, ...]]:
        """The rows of these paths' receivers, and their flags."""
        receivers = [path.receiver for path in paths]
        if block.ndim != 2 or len(block) <= max(receivers) or block.shape[1] != count:
            raise HardwareError(
                f"the radio returned samples of shape {block.shape} where {max(receivers) + 1} "
                f"receivers of {count} were needed. Check its driver."
            )
        # Single precision holds every converter's codes exactly, and is what gets recorded.
        samples = block.take(receivers, axis=0).astype(np.complex64, copy=False)
        least, greatest = extremes(samples)
        if not math.isfinite(greatest - least):
            raise HardwareError("the radio returned NaN or infinite samples. Check its driver.")
        return samples, ("clipped",) * clips(least, greatest)
