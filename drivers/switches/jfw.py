"""JFW matrices. A switch is an output, and its position is an input."""

import re

from drivers.switches.positional import Positional


class Jfw(Positional):
    def _synchronise(self, switch: int) -> None:
        self._line.synchronise(f"RO{switch}", rf"Output #0*{switch} set to Input #\d+$")

    def _move(self, positions: dict[int, int]) -> None:
        for output, source in positions.items():
            self._ask(f"SOR{output} {source}", rf".*(?<!\d)0*({source})")

    def _position(self, switch: int) -> int:
        return self._ask(f"RO{switch}", rf".*Output #0*{switch} set to Input #(\d{{1,3}})")

    def _ask(self, command: str, reply: str) -> int:
        answer = self._line.exchange(command)
        if "error" in answer.lower():
            raise self._line.refused(answer)
        if (match := re.fullmatch(reply, answer)) is None:
            raise self._line.unexpected(command, answer)
        return int(match[1])
