"""SCPI channel lists, as on Keysight and Keithley mainframes."""

import re
import time
from collections.abc import Sequence

from drivers.switches.codec import CHANNELS_PER_COMMAND
from drivers.switches.line import Line
from drivers.switches.settings import ScpiSettings

ERROR_REPLY = r"([+-]?\d+)\s*,\s*[\"A-Za-z].*"
_ERROR_QUEUE_DEPTH = 64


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


class Scpi:
    def __init__(self, line: Line, settings: ScpiSettings, verify: bool) -> None:
        self._line = line
        self._settings = settings
        self._verify = verify
        self._query_takes_list = settings.readback != "list"

    def start(self, channels: Sequence[int]) -> set[int]:
        clear_errors(self._line)
        if not self._settings.self_releasing:
            self._open_everything(channels)
        if self._verify and channels and self._settings.readback == "auto":
            self._query_takes_list = self._accepts(
                f"{self._settings.query} {format_list(channels[:1])}"
            )
        return set()

    def _open_everything(self, channels: Sequence[int]) -> None:
        self._line.send(self._settings.open_all)
        self._line.query("*OPC?", r"\+?1")
        if int(self._line.query("SYST:ERR?", ERROR_REPLY)[1]):  # not every mainframe has it
            for start in range(0, len(channels), CHANNELS_PER_COMMAND):
                self.open(channels[start : start + CHANNELS_PER_COMMAND])

    def _accepts(self, query: str) -> bool:
        """A refused query gets no reply, so ask for the error at once rather than wait."""
        self._line.send(query)
        self._line.send("SYST:ERR?")
        deadline = time.monotonic() + self._line.timeout_s
        while (reply := self._line.read(deadline)) is not None:
            if error := re.fullmatch(ERROR_REPLY, reply):
                return int(error[1]) == 0
        raise self._line.fault(f"no reply to {query!r} came")

    def open(self, channels: Sequence[int]) -> set[int]:
        if self._settings.self_releasing:
            return set()
        self._command(f"{self._settings.open} {format_list(channels)}")
        return set(channels)

    def close(self, channels: Sequence[int]) -> None:
        self._command(f"{self._settings.close} {format_list(channels)}")

    def read_back(self, channels: Sequence[int]) -> set[int]:
        command = self._settings.query
        if self._query_takes_list:
            command += f" {format_list(channels)}"
        reply = self._line.exchange(command)
        if (listed := parse_list(reply)) is not None:
            return set(listed) & set(channels)
        flags = [flag.strip().removeprefix("+") for flag in reply.split(",")]
        if len(flags) != len(channels) or not set(flags) <= {"0", "1"}:
            raise self._line.unexpected(command, reply)
        return {channel for channel, flag in zip(channels, flags, strict=True) if flag == "1"}

    def _command(self, command: str) -> None:
        self._line.send(command)
        self._line.query("*OPC?", r"\+?1")
        require_no_error(self._line)
