"""Dow-Key MS-series matrices."""

import time

from drivers.switches.positional import Positional
from drivers.switches.scpi import clear_errors, require_no_error

_POLL_PAUSE_S = 0.005
_LONGEST_MOVE_S = 0.1  # the manuals give about 70 ms a switch until it is confirmed


class DowKey(Positional):
    def _synchronise(self, switch: int) -> None:
        clear_errors(self._line)

    def _move(self, positions: dict[int, int]) -> None:
        for switch, position in positions.items():
            self._line.send(f":SWIT{switch} {position}")
        allowed_s = self._line.timeout_s + _LONGEST_MOVE_S * len(positions)
        deadline = time.monotonic() + allowed_s
        # Unlike SCPI's, this *OPC? does not block: it answers 0 while a switch is moving.
        while self._line.query("*OPC?", "[01]")[0] == "0":
            if time.monotonic() > deadline:
                raise self._line.fault(
                    f"it was still moving after {allowed_s:g} s", "Check its relays."
                )
            time.sleep(_POLL_PAUSE_S)
        require_no_error(self._line)

    def _position(self, switch: int) -> int:
        return int(self._line.query(f":SWIT{switch}?", r"\d{1,3}")[0])
