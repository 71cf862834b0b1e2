"""Switches by model name: each one's settings, and how its channels are numbered."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

MODEL_NAMES = (
    "34970A, 34980A, 2700, S46, or a Mini-Circuits name such as RC-2SP6T-A12, RC-8SPDT-A18, "
    "USB-1SP8T-63H or ZTM-6SP6T-26"
)
_MAKERS = re.compile(r"^(KEYSIGHT|AGILENT|HP|KEITHLEY|MINI-?CIRCUITS)[ _-]*")
_SHORT_NAMES = {"RC": "RC-2SP6T", "USB": "USB-1SP8T", "ZTM": "ZTM-6SP6T"}
_S46_THROWS, _S46_RELAYS, _S46_CHANNELS = 6, 4, 32


@dataclass(frozen=True)
class Preset:
    """A unit has `switches` of `throws` each, and `channel` numbers them, both counted from 1.

    With `poles`, each of those switches is one pole. `port` is an example address for unit n.
    """

    family: str
    settings: dict[str, Any]
    switches: int
    throws: int
    channel: Callable[[int, int], int] = lambda switch, port: 100 * switch + port
    poles: bool = True
    port: str = "/dev/ttyUSB0"
    loose_channels: range = range(0)  # relays that belong to no pole
    pole_of: dict[int, int] = field(init=False)

    def __post_init__(self) -> None:
        places = ((s, p) for s in range(1, self.switches + 1) for p in range(1, self.throws + 1))
        object.__setattr__(self, "pole_of", {self.channel(s, p): s for s, p in places})


@cache
def preset_for(model: str) -> Preset:
    name = _MAKERS.sub("", model.strip().upper())
    name = _SHORT_NAMES.get(name, name)
    # On the RF cards a bank always has one channel closed, and ROUT:OPEN is an error.
    banks = {"self_releasing": True, "readback": "flags", "open_all": "none"}
    if name in ("34970A", "34972A", "34905A", "34906A"):
        line = {"driver": "scpi", "baud": 57_600, "xonxoff": True, "scpi": banks}
        return Preset(
            "34970A", line, 6, 4, lambda s, p: 100 * ((s + 1) // 2) + 10 * (2 - s % 2) + p
        )
    if name in ("34980A", "34941A", "34942A"):
        return Preset(
            "34980A",
            {"driver": "scpi", "scpi": banks},
            32,
            4,
            lambda s, p: 1000 * ((s + 3) // 4) + 100 * ((s - 1) % 4 + 1) + p,
            port="socket://127.0.0.{n}:5025",
        )
    if name in ("2700", "2701", "2750"):
        # ROUT:CLOS takes one channel, and ROUT:OPEN:ALL would open other people's relays too.
        words = {"close": "ROUT:MULT:CLOS", "open": "ROUT:MULT:OPEN", "query": "ROUT:MULT:CLOS?"}
        line = {
            "driver": "scpi",
            "terminator": "crlf",
            "scpi": {**words, "readback": "list", "open_all": "none"},
        }
        return Preset(
            "2700", line, 10, 8, lambda s, p: 100 * ((s + 4) // 5) + 8 * ((s - 1) % 5) + p, False
        )
    if name in ("S46", "S46T"):
        # Two closed throws of one relay can damage it (manual S46-901-01, page 3-6).
        words = {
            "close": ":CLOS",
            "open": ":OPEN",
            "query": ":CLOS?",
            "readback": "list",
            "open_all": "none",
        }
        return Preset(
            "S46",
            {"driver": "scpi", "confirm_break": True, "scpi": words},
            _S46_RELAYS,
            _S46_THROWS,
            lambda s, p: _S46_THROWS * (s - 1) + p,
            port="visa:GPIB0::{n}::INSTR",
            loose_channels=range(_S46_RELAYS * _S46_THROWS + 1, _S46_CHANNELS + 1),
        )
    if match := re.fullmatch(r"(RC|USB|ZTM|RCM)-([1-9]\d?)SP(D|[468]|16)T(-.*)?", name):
        return _mini_circuits(match[1], int(match[2]), match[3])
    raise ValueError(f"there is no preset for {model!r}. Use {MODEL_NAMES}")


def _mini_circuits(series: str, switches: int, kind: str) -> Preset:
    """Every command is answered 1 for success and 0 for failure. A rack adds words to that."""
    throws, solid_state = 2 if kind == "D" else int(kind), series == "USB" and kind != "D"
    words: dict[str, Any]
    if series in ("ZTM", "RCM"):
        family, head = "ZTM", f":SP{kind}T:{{switch}}:STATE"
    elif solid_state:
        family, head = "RC", f":SP{kind}T{':{letter}' * (switches > 1)}:STATE"
    else:
        family, head = "RC", f":SP{kind}T{{letter}}:STATE"
    words = {"close": f"{head}:{{port}}", "query": f"{head}?", "state": "{port}"}
    if throws > 2 and not solid_state:
        words["open"] = f"{head}:0"
    if throws == 2 and family == "RC":
        words = {
            "close": "SET{letter}={index}",
            "query": "SWPORT?",
            "state": "{bits}",
            "bit_per": "switch",
        }
    template = {**words, "ack": "1{remark}" if family == "ZTM" else "1", "self_releasing": True}
    settle_ms = 1 if solid_state else 25  # a mechanical switch answers before it has moved
    settings = {
        "driver": "template",
        "terminator": "crlf",
        "settle_ms": settle_ms,
        "template": template,
    }
    port = "hid:SERIAL{n}" if series == "USB" else "telnet://127.0.0.{n}"
    return Preset(family, settings, switches, throws, port=port)
