"""Templates such as `SET {switch} {port:02d}`, filled in to send and matched to receive."""

import re
from collections.abc import Collection, Mapping
from functools import lru_cache
from string import Formatter

from drivers.array.wiring import PORTS_PER_SWITCH

# `letter` is A for switch 1, and `index` is the port less one.
NAMING_FIELDS = frozenset({"channel", "switch", "letter", "port", "index"})
PORT_FIELDS = frozenset({"channel", "port", "index"})
COMMAND_FIELDS = NAMING_FIELDS | {"bits"}
STATE_FIELDS = frozenset({"port", "index", "closed", "channels", "bits"})
_FORM = re.compile(r"(?:0(\d{1,2}))?([dxXb]?)")
# A `remark` is words that may follow an acknowledgement, as in `1 - Success`.
_TEXTS = {"channels": r"[\d ,]*", "letter": "[A-Z]", "remark": r"(?: .*)?"}
_DIGITS = {"": (r"\d", 10), "d": (r"\d", 10), "x": ("[0-9a-fA-F]", 16), "b": ("[01]", 2)}


def fields_of(template: str) -> set[str]:
    found = set()
    for _, name, form, conversion in Formatter().parse(template):
        if name is not None:
            if (
                conversion
                or not _FORM.fullmatch(form or "")
                or (form and name in ("letter", "channels", "remark"))
            ):
                raise ValueError(
                    f"{{{name}}} may only be padded with zeros or set in hex or binary, as in "
                    "{port:02d} or {bits:02x}"
                )
            found.add(name)
    return found


def names_of(channel: int) -> dict[str, int | str]:
    switch, port = divmod(channel, PORTS_PER_SWITCH)
    letter = chr(ord("A") + (switch - 1) % 26)
    return {"channel": channel, "switch": switch, "letter": letter, "port": port, "index": port - 1}


def fill(template: str, channel: int, **more: object) -> str:
    return template.format(**names_of(channel), remark="", **more)


def bit_of(channel: int, per_switch: bool) -> int:
    """Where a channel is in a bit field: its two-way switch's bit, or else its port's own."""
    return 1 << max(0, divmod(channel, PORTS_PER_SWITCH)[not per_switch] - 1)


def bits_for(closed: Collection[int], channel: int, per_switch: bool) -> int:
    """The bit field that `channel` is in. A two-way switch's bit is set at port 2."""
    if per_switch:
        return sum(bit_of(c, True) for c in closed if c % PORTS_PER_SWITCH == 2)
    own = (c for c in closed if c // PORTS_PER_SWITCH == channel // PORTS_PER_SWITCH)
    return sum(bit_of(c, False) for c in own)


def parse(template: str, text: str) -> Mapping[str, int | str] | None:
    """The fields' values, if the text has the template's form. A prompt may stand before it."""
    pattern, bases = _pattern_for(template)
    if (match := pattern.fullmatch(text)) is None:
        return None
    return {
        name: int(found, bases[name]) if name in bases else found
        for name, found in match.groupdict().items()
    }


@lru_cache(maxsize=64)
def _pattern_for(template: str) -> tuple[re.Pattern[str], dict[str, int]]:
    parts, seen, bases = [r"(?:\w*[>$#]\s*)*?"], set(), {}
    for literal, name, form, _ in Formatter().parse(template):
        # An empty list loses the space before it along with the line's end.
        parts.append(re.escape(literal.rstrip() if name == "channels" else literal))
        if name is None:
            continue
        if name in _TEXTS:
            text = _TEXTS[name]
        else:
            match = _FORM.fullmatch(form or "")
            assert match is not None
            digit, bases[name] = _DIGITS[match[2].lower()]
            text = f"{digit}{{{match[1] or '1,64'}}}"
        parts.append(f"(?:{text})" if name in seen else f"(?P<{name}>{text})")
        seen.add(name)
    return re.compile("".join(parts)), bases
