"""A microcontroller that steps switches on its own clock. Its firmware states the protocol."""

import math
import re
import time
from collections.abc import Sequence
from functools import lru_cache

from drivers.array.wiring import Wiring
from drivers.support.errors import HardwareError, InputError
from drivers.switches.codec import Move
from drivers.switches.line import Line
from drivers.switches.pins import idle_word, pin_table, ports_selected, word_after
from drivers.switches.settings import SequencerSettings, SwitchSettings

_IDENTITY = "hil-sequencer 2"
_DIGIT_BITS = 6
_HELD_SLOT_US = 1000
_FRESH_S = 0.25  # a reply this recent still shows that the board is running the cycle
_REMEMBERED_CYCLES = 256  # a main set for every degree, and the rest


def crc8(text: str) -> int:
    check = 0
    for byte in text.encode():
        check ^= byte
        for _ in range(8):
            check = (check << 1 ^ (0x07 if check & 0x80 else 0)) & 0xFF
    return check


def _spelt(number: int, digits: int) -> str:
    values = ((number >> _DIGIT_BITS * place) % (1 << _DIGIT_BITS) for place in range(digits))
    return "".join(chr(ord("0") + value) for value in values)[::-1]


class SerialSequencer:
    """`closed` is every channel that is closed at some time in the cycle."""

    def __init__(self, settings: SwitchSettings, wiring: Wiring) -> None:
        self.closed: frozenset[int] = frozenset()
        self._wiring = wiring
        self._table = pin_table(settings, wiring)
        self._line = Line(settings)
        self._boot_delay_s = (settings.sequencing or SequencerSettings()).boot_delay_s
        self._is_sound = False
        self._unconfirmed: tuple[str, float] | None = None
        self._compiled = lru_cache(_REMEMBERED_CYCLES)(self._compile)

    def open(self) -> None:
        self._unconfirmed = None
        self._line.open()
        try:
            time.sleep(self._boot_delay_s)
            self._line.synchronise("?", f"^{_IDENTITY}$")
            self._is_sound = True
        except HardwareError as error:
            raise HardwareError(
                f"{error} It must run the sketch that `hil init` writes. If it is slow to start, "
                "raise the sequencer's boot_delay_s."
            ) from error
        finally:
            if not self._is_sound:
                self._line.close()

    def close(self) -> None:
        """It is left still, since a switch that keeps stepping would puzzle the next user."""
        try:
            if self._is_sound:
                self.select(frozenset())
        except (HardwareError, InputError):
            pass
        finally:
            self._is_sound = False
            self._line.close()

    def select(self, channels: frozenset[int]) -> int:
        before = self.closed
        self.cycle([channels], _HELD_SLOT_US)
        return len(before ^ self.closed)

    def expect(self, states: Sequence[frozenset[int]], slot_us: int) -> None:
        self._confirm()
        command, self.closed = self._compiled(tuple(states), slot_us)
        self._is_sound = False
        self._line.ask(command)
        self._is_sound, self._unconfirmed = True, (command, time.monotonic())

    def cycle(self, states: Sequence[frozenset[int]], slot_us: int) -> None:
        """Sent every time: the reply also shows that the board has not restarted meanwhile."""
        command, sent_at = self._unconfirmed or ("", 0.0)
        is_fresh = time.monotonic() - sent_at < _FRESH_S
        if not is_fresh or command != self._compiled(tuple(states), slot_us)[0]:
            self.expect(states, slot_us)
        self._confirm()

    def _confirm(self) -> None:
        if self._unconfirmed is not None:
            (command, _), self._unconfirmed, self._is_sound = self._unconfirmed, None, False
            self._line.answer(command, re.escape(f"K{command[-2:]}"))
            self._is_sound = True

    def _compile(
        self, states: Sequence[frozenset[int]], slot_us: int
    ) -> tuple[str, frozenset[int]]:
        """The command, and every channel that it closes."""
        words, closed = zip(*map(self._word_for, states), strict=True)
        digits = math.ceil(max(1, *words).bit_length() / _DIGIT_BITS)
        text = f"S{_spelt(slot_us, 3)}{digits}" + "".join(_spelt(word, digits) for word in words)
        return text + _spelt(crc8(text), 2), frozenset().union(*closed)

    def _word_for(self, state: frozenset[int]) -> tuple[int, set[int]]:
        word = word_after(self._table, idle_word(self._table), Move(closing=sorted(state)))
        closed = ports_selected(self._table, word)
        if conflict := self._wiring.conflict(closed) or (
            "it shares pins" if state - closed else None
        ):
            raise InputError(
                f"channels {sorted(state)} cannot be closed on their own, because another switch "
                f"is in the way: {conflict}. Give each its own pins and a way to open."
            )
        return word, closed
