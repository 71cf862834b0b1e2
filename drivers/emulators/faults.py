"""Faults to inject into the emulated devices."""

import random
import threading
from collections import Counter
from dataclasses import dataclass

from drivers.support.errors import InputError

RADIO_FAULTS = ("radio_stall", "radio_drop", "radio_late")
CAPTURE_FAULTS = ("radio_short", "radio_empty")
SWITCH_FAULTS = (
    "switch_silent",
    "switch_garbled",
    "switch_partial",
    "switch_late",
    "switch_unplug",
)
# A disobedient switch ignores a move and admits it. A lying one reports the move it did not make.
RELAY_FAULTS = ("switch_disobedient", "switch_lying")
FAULTS = RADIO_FAULTS + CAPTURE_FAULTS + SWITCH_FAULTS + RELAY_FAULTS


@dataclass
class _Rule:
    probability: float
    skip: int
    once: bool


class Faults:
    """Devices ask at each command, capture, reply or relay move whether one strikes."""

    def __init__(self, seed: int = 0) -> None:
        self.struck: Counter[str] = Counter()
        self._rules: dict[str, _Rule] = {}
        self._random = random.Random(seed)
        self._lock = threading.Lock()

    def once(self, kind: str, after: int = 0) -> None:
        """Strike one time, after letting this many chances pass."""
        self._set(kind, _Rule(1.0, after, once=True))

    def always(self, kind: str, probability: float = 1.0, after: int = 0) -> None:
        self._set(kind, _Rule(probability, after, once=False))

    def clear(self) -> None:
        with self._lock:
            self._rules.clear()

    def draw(self, kinds: tuple[str, ...]) -> str | None:
        with self._lock:
            for kind in kinds:
                if (rule := self._rules.get(kind)) is None:
                    continue
                rule.skip -= 1
                if rule.skip < 0 and self._random.random() < rule.probability:
                    if rule.once:
                        del self._rules[kind]
                    self.struck[kind] += 1
                    return kind
        return None

    def _set(self, kind: str, rule: _Rule) -> None:
        if kind not in FAULTS:
            raise InputError(f"there is no fault {kind!r}. Choose from {', '.join(FAULTS)}.")
        if not 0.0 <= rule.probability <= 1.0:
            raise InputError(f"a fault's probability must be from 0 to 1, not {rule.probability}")
        with self._lock:
            self._rules[kind] = rule
