"""Templates such as `SET {switch} {port:02d}`, filled in to send and matched to receive."""

import re
from functools import lru_cache
from string import Formatter

from drivers.array.wiring import PORTS_PER_SWITCH

COMMAND_FIELDS = frozenset({"channel", "switch", "port"})
STATE_FIELDS = frozenset({"port", "closed", "channels"})


def fields_of(template: str) -> set[str]:
    found = set()
    for _, name, form, conversion in Formatter().parse(template):
        if name is not None:
            if conversion or not re.fullmatch(r"(0\d)?d?", form or ""):
                raise ValueError(f"{{{name}}} may only be padded with zeros, as in {{{name}:02d}}")
            found.add(name)
    return found


def fill(template: str, channel: int, **more: object) -> str:
    switch, port = divmod(channel, PORTS_PER_SWITCH)
    return template.format(channel=channel, switch=switch, port=port, **more)


@lru_cache(maxsize=64)
def pattern_for(template: str) -> re.Pattern[str]:
    """Matches the template with any numbers in its fields, which become named groups."""
    parts, seen = [], set()
    for literal, name, form, _ in Formatter().parse(template):
        # An empty list loses the space before it along with the line's end.
        parts.append(re.escape(literal.rstrip() if name == "channels" else literal))
        if name is not None:
            width = re.search(r"0(\d)", form or "")
            digits = r"[\d ,]*" if name == "channels" else rf"\d{{{width[1]}}}" if width else r"\d+"
            parts.append(f"(?:{digits})" if name in seen else f"(?P<{name}>{digits})")
            seen.add(name)
    return re.compile("".join(parts))
