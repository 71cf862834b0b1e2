"""JFW matrices. A switch is an output, and its position is an input."""

from collections.abc import Sequence

from drivers.switches.positional import Positional


class Jfw(Positional):
    def _synchronise(self, switch: int) -> None:
        self._line.synchronise(f"RO{switch}", rf"Output #0*{switch} set to Input #\d+$")
        self.compound = self._line.try_pipelining([_read(switch)] * 2)

    def _set(self, positions: Sequence[tuple[int, int]], asking: Sequence[int]) -> dict[int, int]:
        sets = [(f"SOR{output} {source}", rf".*(?<!\d)0*{source}") for output, source in positions]
        replies = self._line.queries(sets + [_read(output) for output in asking], error="(?i)error")
        return {
            output: int(reply[1])
            for output, reply in zip(asking, replies[len(sets) :], strict=True)
        }


def _read(output: int) -> tuple[str, str]:
    return f"RO{output}", rf".*Output #0*{output} set to Input #(\d{{1,3}})"
