"""A turntable with a protractor, turned by hand."""

import math
from collections.abc import Callable, Sequence

from drivers.support.quantities import parse_number


class ManualPositioner:
    """`ask` shows a request to the operator, and returns what they type."""

    def __init__(self, ask: Callable[[str], str]) -> None:
        self._ask = ask
        self._readings_deg = [0.0, 0.0]

    def open(self) -> None:
        """There is nothing to connect to."""

    close = stop = open

    def limits_deg(self) -> list[tuple[float, float]]:
        return [(-math.inf, math.inf)] * 2

    def move_to(self, readings_deg: Sequence[float]) -> None:
        wanted = " and ".join(f"{own:.4g}°" for own in readings_deg)
        request = f"Turn the positioner to {wanted}. If it reads otherwise, type that"
        while words := self._ask(request).split():
            try:
                typed = [parse_number(word, {"°": "1"}) for word in words]
            except ValueError:
                typed = []
            if len(typed) == len(readings_deg):
                readings_deg = typed
                break
            request = f"That is no reading. Type one like {wanted.replace(' and', '')}, or nothing"
        self._readings_deg = list(readings_deg)

    def readings_deg(self) -> list[float]:
        return self._readings_deg
