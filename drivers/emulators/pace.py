"""What passes over an emulated link, and how long it is made to take."""

import time
from dataclasses import dataclass

IIOD_EXCHANGE_S = 0.5e-3  # reported for an attribute over USB or Ethernet
RADIO_BYTES_PER_S = 15e6  # what a Pluto moves over USB
USB_SERIAL_S = 1e-3  # each way: a USB serial port passes bytes on once a frame
_OVERSLEEP_S = 0.15e-3  # a sleep ends about this late, which would lengthen an exchange by a third


@dataclass
class Traffic:
    """An exchange is a time that the host had to wait for the device. Bytes count both ways."""

    exchanges: int = 0
    bytes: int = 0


def wait_until(moment: float) -> None:
    """The emulator's own work is done within the link's time, and not added to it."""
    if (left_s := moment - time.monotonic() - _OVERSLEEP_S) > 0.0:
        time.sleep(left_s)
    while time.monotonic() < moment:
        pass
