"""A rig's devices, held open, and opened again when one of them fails."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import TypeVar

from drivers.dwell import RadioState
from drivers.support.errors import HardwareError, InputError, NoSignalError
from drivers.support.interrupts import unwinding_on_termination
from drivers.support.trace import TRACE
from hil.bench.calibrating.survey import Surveyor, identity_for
from hil.bench.devices import Devices, front_end_for
from hil.rig.rig import Rig

Result = TypeVar("Result")
_RECONNECT_PAUSE_S = 0.25  # grows with each try, to let a device that is restarting come back


class Connection:
    """`forget` is called whenever what was measured on the last connection stops being true.

    `reconnects` and `latest` describe the last piece of work: what it cost, and how it left the
    radio.
    """

    def __init__(self, rig: Rig, devices: Devices, forget: Callable[[], None]) -> None:
        settings = rig.live()[0]
        self.front_end = front_end_for(rig, devices)
        self.identity = identity_for(self.front_end)
        self.surveyor = Surveyor(rig.settings.every_pilot, self.front_end, self.identity)
        self.reconnects = 0
        self.latest = RadioState(settings.carrier_hz)
        self._most_reconnects = settings.reconnects
        self._lock = devices.lock
        self._forget = forget
        self._opened = ExitStack()
        self._is_open = self._is_broken = False

    def open(self) -> None:
        with ExitStack() as opened:
            if self.front_end.transmitter is not None:  # it must not outlive a killed program
                opened.enter_context(unwinding_on_termination())
            self._lock.open()
            opened.callback(self._lock.close)
            self.front_end.open()
            self._opened = opened.pop_all()
        self._is_open, self._is_broken = True, False
        self.identity.locks = ()
        self._forget()

    def close(self) -> None:
        self._is_open = False
        with self._opened:
            self.front_end.close()

    def state(self) -> RadioState:
        return self.front_end.state()

    def retrying(self, work: Callable[[], Result]) -> Result:
        """After a fault, reconnect and do all of the work again: no sample from before is kept."""
        if not self._is_open:
            raise InputError(
                "the testbed is not open. Use it as `with hil.Testbed(rig) as testbed:`."
            )
        faults: list[str] = []
        self.reconnects, locks = 0, self.identity.locks
        for attempt in range(1 + self._most_reconnects):
            try:
                if self._is_broken:
                    time.sleep(_RECONNECT_PAUSE_S * attempt)
                    self.reconnects += 1
                    TRACE.debug("retry: reconnecting, try %d", self.reconnects)
                    self._forget()
                    self.front_end.reconnect()
                    self._is_broken = False
                return self._checked(work)
            except HardwareError as error:
                TRACE.debug("fault: %s", error)
                self.identity.locks = locks  # not those that a faulty radio gave
                self._is_broken = True
                faults.append(str(error))
        if len(faults) == 1:
            raise HardwareError(faults[0])
        last = "" if faults[-1] == faults[0] else f" At the last try: {faults[-1]}"
        raise HardwareError(f"{faults[0]} Reconnecting did not help.{last}")

    def _checked(self, work: Callable[[], Result]) -> Result:
        """Reading the radio's state fails if it has been changed, which may be why it is silent."""
        try:
            result = work()
        except NoSignalError:
            self.latest = self.state()
            raise
        self.latest = self.state()
        return result
