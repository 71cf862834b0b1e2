"""SCPI mainframes: a generic one that speaks the rig's own words, and four from their manuals."""

import re
from collections import deque
from collections.abc import Sequence

from drivers.emulators.switch import Panel
from drivers.switches.settings import SwitchSettings

_UNDEFINED, _OUT_OF_RANGE = '-113,"Undefined header"', '-222,"Data out of range"'
_NOT_ALLOWED, _INTERRUPTED = '-108,"Parameter not allowed"', '-410,"Query INTERRUPTED"'
_EVENT_BITS = {"1": 32, "2": 16, "3": 8, "4": 4}  # of *ESR?, by an error's hundreds


class Mainframe:
    """Without `takes_compound` a semicolon is an error, as in many a simple firmware."""

    takes_compound = True
    greeting = ""

    def __init__(self, settings: SwitchSettings, panel: Panel) -> None:
        self._panel = panel
        self._words = settings.scpi
        self._errors: deque[str] = deque(maxlen=10)
        self._events = 0
        if self._words.self_releasing:
            panel.become({min(self._bank(channel)) for channel in panel.wired})

    def answer(self, line: str, unread: bool = False) -> str:
        """`unread` says that the last reply had not been fetched when this line came."""
        if ";" in line and not self.takes_compound:
            return self._error(_UNDEFINED)
        replies, path = [], ""
        for part in line.split(";"):
            header, _, argument = part.strip().partition(" ")
            if not header.startswith("*"):
                header = header[1:] if header.startswith(":") else path + header
                path = header[: header.rfind(":") + 1]
            replies.append(self._common(header) or self._route(header, argument))
        return ";".join(filter(None, replies)) + "\n" * any(replies)

    def _common(self, header: str) -> str:
        if header == "*ESR?":
            events, self._events = self._events, 0
            return f"+{events}"
        if header == "SYST:ERR?":
            return self._errors.popleft() if self._errors else '+0,"No error"'
        return {"*IDN?": "hil,emulated switch,0,1", "*OPC?": "1"}.get(header, "")

    def _route(self, header: str, argument: str) -> str:
        verb, panel = self._verb(header), self._panel
        channels = [int(number) for number in re.findall(r"\d+", argument)]
        if header == "*WAI":
            return ""
        if verb is None or (not channels and verb in ("open", "close", "flags")):
            return self._error(_UNDEFINED)
        if verb == "list" and channels:
            return self._error(_NOT_ALLOWED)
        if not all(self._exists(channel) for channel in channels):
            return self._error(_OUT_OF_RANGE)
        if verb in ("flags", "either") and channels:
            return ",".join(str(int(channel in panel.closed)) for channel in channels)
        if verb in ("list", "either"):
            return f"(@{','.join(map(str, sorted(panel.closed)))})"
        if verb == "close":
            return self._close(channels)
        panel.become(panel.closed.difference(channels) if verb == "open" else ())
        return ""

    def _verb(self, header: str) -> str | None:
        words = self._words
        verbs = {words.close: "close", words.query: words.readback.replace("auto", "either")}
        if not words.self_releasing:
            verbs |= {words.open: "open", words.open_all or "ROUT:OPEN:ALL": "open_all"}
        return {word.lstrip(":"): verb for word, verb in verbs.items()}.get(header)

    def _close(self, channels: Sequence[int]) -> str:
        for channel in channels:
            self._panel.select(channel, self._bank(channel))
        return ""

    def _exists(self, channel: int) -> bool:
        return any(channel in self._bank(wired) for wired in self._panel.wired)

    def _bank(self, channel: int) -> Sequence[int]:
        """The channels that closing this one releases, itself included."""
        if not self._words.self_releasing:
            return [channel]
        return [wired for wired in self._panel.wired if wired // 10 == channel // 10]

    def _error(self, error: str) -> str:
        self._errors.append(error)
        self._events |= _EVENT_BITS[error[1]]
        return ""


class Keysight(Mainframe):
    """34905A cards in a 34970A, or 34941A cards in a 34980A: banks of four, one always closed."""

    def _verb(self, header: str) -> str | None:
        return {"ROUT:CLOS": "close", "ROUT:CLOS?": "flags"}.get(header)

    def _bank(self, channel: int) -> Sequence[int]:
        return range(channel - channel % 10 + 1, channel - channel % 10 + 5)


class Keithley2700(Mainframe):
    def answer(self, line: str, unread: bool = False) -> str:
        if unread:
            self._error(_INTERRUPTED)
        return super().answer(line)

    def _route(self, header: str, argument: str) -> str:
        if header == "ROUT:CLOS" and "," in argument:
            return self._error('-223,"Too much data"')
        return super()._route(header, argument)

    def _verb(self, header: str) -> str | None:
        multiple = {"CLOS": "close", "OPEN": "open", "CLOS?": "list", "STAT?": "flags"}
        verbs = {f"ROUT:MULT:{word}": verb for word, verb in multiple.items()}
        return (verbs | {"ROUT:CLOS": "close", "ROUT:OPEN:ALL": "open_all"}).get(header)


class KeithleyS46(Mainframe):
    """Nothing stops two throws of a relay from being closed. `damaged` says that they were."""

    damaged = False

    def _verb(self, header: str) -> str | None:
        return {"CLOS": "close", "OPEN": "open", "CLOS?": "list", "OPEN:ALL": "open_all"}.get(
            header
        )

    def _exists(self, channel: int) -> bool:
        return 1 <= channel <= 32

    def _close(self, channels: Sequence[int]) -> str:
        super()._close(channels)
        relays = [(channel - 1) // 6 for channel in self._panel.closed if channel <= 24]
        self.damaged |= len(set(relays)) < len(relays)
        return ""
