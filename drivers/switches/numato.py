"""The pins of a Numato USB GPIO board, which echoes each command and then prompts."""

import re

from drivers.switches.line import Line

_PROMPT = re.compile(rb">")
_READ = "gpio readall"
_SILENT_WIDTH = 8  # the smallest boards cannot notify, and do not know the command


class NumatoPins:
    def __init__(self, line: Line, width: int) -> None:
        self._line = line
        self._width = width
        self._levels = rf"{_READ}\s*([0-9A-Fa-f]{{{width // 4}}})"

    def drive(self, mask: int, word: int) -> bool:
        if self._width > _SILENT_WIDTH:
            # A board left notifying reports every change of an input, in the middle of replies.
            self._line.synchronise("gpio notify off", "notify", _PROMPT)
        self._line.synchronise(_READ, r"readall[0-9A-Fa-f]+$", _PROMPT)
        inputs = ~mask & ((1 << self._width) - 1)
        for command, value in (("iomask", mask), ("iodir", inputs), ("writeall", word)):
            self._line.queries([self._write(command, value)], _PROMPT)
        return self._line.try_pipelining([(_READ, self._levels)] * 2, _PROMPT)

    def update(self, word: int | None, read: bool) -> int | None:
        steps = [] if word is None else [self._write("writeall", word)]
        replies = self._line.queries(steps + [(_READ, self._levels)] * read, _PROMPT)
        return int(replies[-1][1], 16) if read else None

    def _write(self, command: str, word: int) -> tuple[str, str]:
        text = f"gpio {command} {word:0{self._width // 4}x}"
        return text, re.escape(text)
