"""Dow-Key MS-series matrices."""

import time
from collections.abc import Sequence

from drivers.switches.positional import Positional
from drivers.switches.scpi import ERROR_REPLY, clear_errors, takes

_POLL_PAUSE_S = 0.005
_LONGEST_MOVE_S = 0.1  # the manuals give about 70 ms a switch until it is confirmed
_MOST_JOINED = 8  # commands in a message, by the manual
_POSITION = r"\d{1,3}"


class DowKey(Positional):
    def _synchronise(self, switch: int) -> None:
        clear_errors(self._line)
        probe = f"*OPC?;:SWIT{switch}?;:SYST:ERR?"
        self.compound = takes(self._line, probe, rf"[01];{_POSITION};0,.*")

    def _set(self, positions: Sequence[tuple[int, int]], asking: Sequence[int]) -> dict[int, int]:
        sets = [f":SWIT{switch} {position}" for switch, position in positions]
        checks = [(f":SWIT{switch}?", _POSITION) for switch in asking]
        checks += [(":SYST:ERR?" if self.compound else "SYST:ERR?", ERROR_REPLY)] * bool(sets)
        joined = self.compound and len(sets) + len(checks) < _MOST_JOINED
        for command in [] if joined else sets:
            self._line.send(command)
        allowed_s = self._line.timeout_s + _LONGEST_MOVE_S * len(sets)
        deadline, waiting = time.monotonic() + allowed_s, bool(sets)
        replies: list[str] = []
        # Unlike SCPI's, this *OPC? does not block: it answers 0 while a switch is moving.
        while waiting or (joined and not replies):
            steps = [("*OPC?", "[01]"), *checks * joined]
            command = ";".join([*sets * joined, *(query for query, _ in steps)])
            done, *replies = self._line.query(command, ";".join(r for _, r in steps))[0].split(";")
            self._require_no_error(replies)
            sets, waiting = [], done == "0"
            if waiting and time.monotonic() > deadline:
                raise self._line.fault(
                    f"it was still moving after {allowed_s:g} s", "Check its relays."
                )
            time.sleep(_POLL_PAUSE_S * waiting)
        if not joined:
            replies = [self._line.query(*step)[0] for step in checks]
            self._require_no_error(replies)
        return {switch: int(reply) for switch, reply in zip(asking, replies, strict=False)}

    def _require_no_error(self, replies: Sequence[str]) -> None:
        for reply in replies:
            if "," in reply and int(reply.partition(",")[0]):
                raise self._line.refused(reply)
