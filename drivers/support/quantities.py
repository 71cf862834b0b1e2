"""Numbers as people type them: `2.4e9`, `2.4 GHz`, `3.0` for 3, a typographic minus."""

import math
import re
import unicodedata
from collections.abc import Mapping
from decimal import Decimal
from functools import partial
from typing import Annotated

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

_PLAIN = {ord(dash): "-" for dash in "−‐‑‒–—"} | dict.fromkeys(map(ord, "\u200b\u200e\u200f"))
_NUMBER = re.compile(r"([+-]?(?:\d+(?:_\d+)*\.?\d*|\.\d+)(?:[eE][+-]?\d{1,3})?)\s*([^\d,.]*)")
_PREFIXES = {"": "1", "k": "1e3", "m": "1e6", "g": "1e9"}
_HERTZ = {p + unit: scale for p, scale in _PREFIXES.items() for unit in ("hz", "s/s", "sps")}


def plain_text(text: str) -> str:
    """Without the look-alike characters that word processors and spreadsheets put in."""
    return unicodedata.normalize("NFKC", text).translate(_PLAIN).strip()


def parse_number(value: object, units: Mapping[str, str] | None = None) -> float:
    """A finite number. `units` maps each accepted lower-case unit to its factor."""
    text = plain_text(str(value))
    match = _NUMBER.fullmatch(text)
    if match is None:
        hint = "; use a decimal point and no thousands separator" if "," in text else ""
        raise ValueError(f"{text[:40]!r} is not a number{hint}")
    factors = {"": "1", **(units or {})}
    if match[2].lower() not in factors:
        raise ValueError(f"{text[:40]!r} has a unit that does not fit here")
    number = float(Decimal(match[1]) * Decimal(factors[match[2].lower()]))
    if not math.isfinite(number):
        raise ValueError(f"{text[:40]!r} is too large")
    return number


def parse_integer(value: object) -> int:
    """Always decimal: 010 is ten."""
    text = plain_text(str(value))
    if re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]000", text):
        raise ValueError(f"{text!r} could be units or thousands; write it with no separator")
    # A decimal comma before zeros alone cannot be read two ways.
    number = parse_number(re.sub(r",0{1,2}$", "", text))
    if not number.is_integer() or abs(number) > 2**53:
        raise ValueError(f"{text[:40]!r} is not a whole number")
    return int(number)


def parse_hertz(value: object, least_hz: float = -math.inf) -> float:
    hertz = parse_number(value, _HERTZ)
    if hertz < least_hz:
        raise ValueError(
            f"{value} reads as {hertz:g} Hz, which is too low; "
            "give the unit, as in 2.4 GHz or 2.5 MHz"
        )
    return hertz


def parse_carrier_hz(value: object) -> float:
    hertz = parse_hertz(value, least_hz=1e7)
    if hertz > 1e12:
        raise ValueError(f"{value} is above 1 THz")
    return hertz


def _pair(value: object) -> object:
    return value if isinstance(value, list | tuple) else (value, value)


def _several(value: object) -> object:
    return value if isinstance(value, list | tuple) else (value,)


def _in_units(**units: str) -> BeforeValidator:
    return BeforeValidator(lambda value: parse_number(value, units))


OneOrPair = BeforeValidator(_pair)
OneOrMany = BeforeValidator(_several)
AnyCase = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
NoneIsNothing = BeforeValidator(lambda value: None if str(value).lower() == "none" else value)
Integer = Annotated[int, BeforeValidator(parse_integer)]
Number = Annotated[float, _in_units()]
Hertz = Annotated[float, _in_units(**_HERTZ)]
CarrierHertz = Annotated[float, BeforeValidator(parse_carrier_hz)]
RateHertz = Annotated[float, BeforeValidator(partial(parse_hertz, least_hz=1e4))]
Decibels = Annotated[float, _in_units(db="1", dbfs="1")]
Degrees = Annotated[float, _in_units(**{"deg": "1", "°": "1"})]
Millimetres = Annotated[float, _in_units(mm="1", cm="10", m="1000")]
Metres = Annotated[float, _in_units(mm="0.001", cm="0.01", m="1")]
Seconds = Annotated[float, _in_units(ms="0.001", s="1")]
Milliseconds = Annotated[float, _in_units(**{"us": "0.001", "μs": "0.001", "ms": "1", "s": "1000"})]
Timeout = Annotated[Seconds, Field(gt=0, le=600)]
Position = Annotated[tuple[Integer, ...], OneOrMany, Field(min_length=1, max_length=2)]


class Section(BaseModel):
    """A part of a YAML file: frozen, and with no unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)
