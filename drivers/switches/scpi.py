"""SCPI channel lists, as on Keysight and Keithley mainframes."""

import re
from collections.abc import Sequence

from drivers.support.errors import HardwareError
from drivers.switches.codec import Codec, Move, in_batches
from drivers.switches.line import Line
from drivers.switches.settings import ScpiSettings

ERROR_REPLY = r"([+-]?\d+)\s*,\s*[\"A-Za-z].*"
_ERROR_QUEUE_DEPTH = 64
_STATE_REPLY = r"[^;]+"
_ERROR_EVENTS = 0b111100  # the query, device, execution and command error bits of *ESR?


def clear_errors(line: Line) -> None:
    """Get into step, and empty the queue of errors that are not ours."""
    line.synchronise("SYST:ERR?", f"^{ERROR_REPLY}")
    for _ in range(_ERROR_QUEUE_DEPTH):
        reply = line.query("SYST:ERR?", ERROR_REPLY)
        if int(reply[1]) == 0:
            return
    raise line.refused(reply[0])


def require_no_error(line: Line) -> None:
    reply = line.query("SYST:ERR?", ERROR_REPLY)
    if int(reply[1]) != 0:
        raise line.refused(reply[0])


def takes(line: Line, probe: str, reply: str) -> bool:
    """Whether the instrument answers this as it should. A query that it refuses gets no reply.

    That has to be waited out, since on some a second query before the first is read is an error.
    """
    try:
        line.query(probe, reply)
    except HardwareError:
        clear_errors(line)
        return False
    return True


def format_list(channels: Sequence[int]) -> str:
    return f"(@{','.join(map(str, channels))})"


def parse_list(text: str) -> list[int] | None:
    """`(@1,4:6)` as [1, 4, 5, 6]; None if the text is no channel list."""
    item = r"\d{1,6}(?::\d{1,6})?"
    match = re.fullmatch(rf"\(@?((?:{item}(?:,{item})*)?)\)", text.replace(" ", ""))
    if match is None:
        return None
    spans = [part.split(":") for part in match[1].split(",") if part]
    return [channel for span in spans for channel in range(int(span[0]), int(span[-1]) + 1)]


class Scpi(Codec):
    def __init__(self, line: Line, settings: ScpiSettings, verify: bool) -> None:
        self._line = line
        self._settings = settings
        self._verify = verify
        self._query_takes_list = settings.readback != "list"

    def start(self, channels: Sequence[int]) -> set[int]:
        settings, line, self.compound = self._settings, self._line, False
        clear_errors(line)
        if not settings.self_releasing:
            self._open_everything(channels)
        if self._verify and channels and settings.readback == "auto":
            self._query_takes_list = takes(
                line, f"{settings.query} {format_list(channels[:1])}", _STATE_REPLY
            )
        closed: set[int] = set()
        if settings.self_releasing and self._verify:  # each bank has one channel closed
            for batch in in_batches(channels):
                closed |= self.carry_out(Move(asking=batch)) or set()
        if channels:
            # A whole line of the real kind, which leaves everything as it is.
            same = (
                Move(closing=sorted(closed)[:1]) if settings.self_releasing else Move(channels[:1])
            )
            probe = same._replace(asking=channels[:1] if self._verify else ())
            self.compound = takes(line, *self._compound(probe))
            clear_errors(line)
        return closed

    def can_open(self, channel: int) -> bool:
        return not self._settings.self_releasing

    def carry_out(self, move: Move) -> set[int] | None:
        if self.compound:
            command, form = self._compound(move)
            reply = self._line.query(command, form)
            if int(reply["events"]) & _ERROR_EVENTS:
                require_no_error(self._line)
            return self._closed_among(move.asking, command, reply["state"]) if move.asking else None
        for command in self._commands(move):
            self._line.send(command)
            self._line.query("*OPC?", r"\+?1")
            require_no_error(self._line)
        if not move.asking:
            return None
        command = self._query(move.asking)
        return self._closed_among(move.asking, command, self._line.query(command, _STATE_REPLY)[0])

    def _open_everything(self, channels: Sequence[int]) -> None:
        if self._settings.open_all is not None:
            self._line.send(self._settings.open_all)
            self._line.query("*OPC?", r"\+?1")
            if not int(self._line.query("SYST:ERR?", ERROR_REPLY)[1]):  # not every mainframe has it
                return
        for batch in in_batches(channels):
            self.carry_out(Move(opening=batch))

    def _commands(self, move: Move) -> list[str]:
        verbs = ((self._settings.open, move.opening), (self._settings.close, move.closing))
        return [f"{verb} {format_list(channels)}" for verb, channels in verbs if channels]

    def _query(self, channels: Sequence[int]) -> str:
        return self._settings.query + f" {format_list(channels)}" * self._query_takes_list

    def _compound(self, move: Move) -> tuple[str, str]:
        """One line, and the form of its reply. *WAI holds the make until the break is over."""
        parts = [part for command in self._commands(move) for part in (command, "*WAI")][:-1]
        parts += ["*OPC?", *[self._query(move.asking)] * bool(move.asking), "*ESR?"]
        path, line = "", []
        for part in parts:
            header = part.partition(" ")[0]
            if not part.startswith("*"):
                # A header goes on from the last one's path, which saves bytes, unless led by ":".
                own = header[: header.rfind(":") + 1]
                if path and own == path and not own.startswith(":"):
                    part = part.removeprefix(path)
                elif path and not part.startswith(":"):
                    part = f":{part}"
                path = own or ":"
            line.append(part)
        state = rf"(?P<state>{_STATE_REPLY});" * bool(move.asking)
        return ";".join(line), rf"\+?1;{state}(?P<events>\+?\d{{1,3}})"

    def _closed_among(self, channels: Sequence[int], command: str, reply: str) -> set[int]:
        if (listed := parse_list(reply)) is not None:
            return set(listed) & set(channels)
        flags = [flag.strip().removeprefix("+") for flag in reply.split(",")]
        if len(flags) != len(channels) or not set(flags) <= {"0", "1"}:
            raise self._line.unexpected(command, reply)
        return {channel for channel, flag in zip(channels, flags, strict=True) if flag == "1"}
