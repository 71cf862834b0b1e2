"""Dow-Key MS-series matrices."""

import time
from collections.abc import Sequence

from drivers.switches.line import Line
from drivers.switches.positional import Positional
from drivers.switches.scpi import ERROR_REPLY, clear_errors, takes

_POLL_PAUSE_S = 0.005
_IMPATIENCE = 0.99  # each wait is a little shorter, so that a slow move is forgotten in time
_LONGEST_MOVE_S = 0.1  # the manuals give about 70 ms a switch until it is confirmed
_MOST_JOINED = 8  # commands in a message, by the manual
_POSITION = r"\d{1,3}"


class DowKey(Positional):
    def __init__(self, line: Line) -> None:
        super().__init__(line)
        self._moves_s: dict[int, float] = {}  # how long moves took, by their number of switches

    def _synchronise(self, switch: int) -> None:
        clear_errors(self._line)
        probe = f"*OPC?;:SWIT{switch}?;:SYST:ERR?"
        self.compound = takes(self._line, probe, rf"[01];{_POSITION};0,.*")

    def _set(self, positions: Sequence[tuple[int, int]], asking: Sequence[int]) -> dict[int, int]:
        sets = [f":SWIT{switch} {position}" for switch, position in positions]
        checks = [(f":SWIT{switch}?", _POSITION) for switch in asking]
        checks += [(":SYST:ERR?" if self.compound else "SYST:ERR?", ERROR_REPLY)] * bool(sets)
        most = _MOST_JOINED if self.compound else 1
        for first in range(0, len(sets), most):
            self._line.send(";".join(sets[first : first + most]))
        joined = checks[: most - 1]
        replies = self._once_still(joined, len(sets)) if sets or joined else []
        rest = [self._line.query(*step)[0] for step in checks[len(joined) :]]
        self._require_no_error(rest)
        return {switch: int(reply) for switch, reply in zip(asking, replies + rest, strict=False)}

    def _once_still(self, checks: Sequence[tuple[str, str]], moving: int) -> list[str]:
        """Their replies. Unlike SCPI's, this *OPC? does not block: it answers 0 during a move.

        So it is first asked after as long as such a move took before.
        """
        command, reply = map(";".join, zip(("*OPC?", "[01]"), *checks, strict=True))
        started, allowed_s = time.monotonic(), self._line.timeout_s + _LONGEST_MOVE_S * moving
        pause_s = waited_s = self._moves_s.get(moving, 0.0)
        while True:
            time.sleep(pause_s)
            done, *replies = self._line.query(command, reply)[0].split(";")
            self._require_no_error(replies)
            if done == "1":
                self._moves_s[moving] = min(_IMPATIENCE * waited_s, _LONGEST_MOVE_S * moving)
                return replies
            pause_s, waited_s = _POLL_PAUSE_S, time.monotonic() - started + _POLL_PAUSE_S
            if waited_s > allowed_s:
                raise self._line.fault(
                    f"it was still moving after {allowed_s:g} s", "Check its relays."
                )

    def _require_no_error(self, replies: Sequence[str]) -> None:
        for reply in replies:
            if "," in reply and int(reply.partition(",")[0]):
                raise self._line.refused(reply)
