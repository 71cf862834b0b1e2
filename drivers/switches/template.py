"""A dialect written wholly in the rig file, for a lab's own firmware."""

import re
import time
from collections.abc import Sequence

from drivers.array.wiring import PORTS_PER_SWITCH
from drivers.switches.line import Line
from drivers.switches.patterns import fields_of, fill, pattern_for
from drivers.switches.settings import TemplateSettings


class Template:
    def __init__(self, line: Line, settings: TemplateSettings) -> None:
        self._line = line
        self._settings = settings

    def start(self, channels: Sequence[int]) -> set[int]:
        settings = self._settings
        self._wait_for_boot()
        if settings.query is not None and settings.state is not None and channels:
            reply = pattern_for(settings.state).pattern
            self._line.synchronise(fill(settings.query, channels[0]), reply)
        else:
            self._line.discard_until_quiet()
        if settings.open_all is not None:
            self._command(settings.open_all, None)
        elif settings.open is not None:
            for command, channel in {fill(settings.open, c): c for c in channels}.items():
                self._command(command, channel)
        else:
            return self.read_back(channels) or set()
        return set()

    def open(self, channels: Sequence[int]) -> set[int]:
        if self._settings.open is None:
            return set()
        for channel in channels:
            self._command(fill(self._settings.open, channel), channel)
        return set(channels)

    def close(self, channels: Sequence[int]) -> None:
        for channel in channels:
            self._command(fill(self._settings.close, channel), channel)

    def read_back(self, channels: Sequence[int]) -> set[int] | None:
        query, state = self._settings.query, self._settings.state
        if query is None or state is None:
            return None
        asked = fields_of(query)
        replies: dict[str, dict[str, str]] = {}
        closed = set()
        for channel in channels:
            command = fill(query, channel)
            if command not in replies:
                replies[command] = self._ask(command, state, channel, asked)
            reply = replies[command]
            if "channels" in reply:
                is_closed = channel in map(int, re.findall(r"\d+", reply["channels"]))
            elif "closed" in reply:
                is_closed = int(reply["closed"]) == 1
            else:
                is_closed = int(reply["port"]) == channel % PORTS_PER_SWITCH
            if is_closed:
                closed.add(channel)
        return closed

    def _wait_for_boot(self) -> None:
        """Opening the port resets many Arduinos, which are deaf until they have started."""
        settings = self._settings
        if settings.banner is None:
            time.sleep(settings.boot_delay_s)
            return
        deadline = time.monotonic() + settings.boot_delay_s + self._line.timeout_s
        while (text := self._line.read(deadline)) is not None:
            if settings.banner in text:
                return
        # A board that did not reset sends no banner; its replies can still prove that it is there.
        if settings.ack is None and settings.query is None:
            raise self._line.fault(f"the banner {settings.banner!r} did not come")

    def _command(self, command: str, channel: int | None) -> None:
        if self._settings.ack is None:
            self._line.send(command)
        else:
            self._ask(
                command,
                self._settings.ack,
                channel or 0,
                set() if channel is None else {"switch", "channel"},
            )

    def _ask(self, command: str, template: str, channel: int, echoed: set[str]) -> dict[str, str]:
        """The reply's fields. Those in `echoed` must name the channel that was asked about."""
        answer = self._line.exchange(command)
        if self._settings.error is not None and self._settings.error in answer:
            raise self._line.refused(answer)
        match = pattern_for(template).fullmatch(answer)
        fields = match.groupdict() if match else {}
        if match is None or any(
            int(fields[n]) != int(fill(f"{{{n}}}", channel)) for n in echoed & set(fields)
        ):
            raise self._line.unexpected(command, answer)
        return fields
