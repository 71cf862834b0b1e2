"""A front end that retunes for the dwells that ask for another carrier."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby

from drivers.capture.frontend import SwitchedFrontEnd
from drivers.dwell import Dwell, DwellPlan
from hil.bench.alignment import Alignment


class HoppingFrontEnd:
    """Each dwell carries the receivers' offsets of its own tuning, since a retune may move them."""

    def __init__(self, front_end: SwitchedFrontEnd, alignment: Alignment) -> None:
        self._front_end = front_end
        self._alignment = alignment

    def capture(self, plan: Sequence[DwellPlan], stage: str) -> list[Dwell]:
        dwells = []
        for carrier_hz, steps in groupby(plan, lambda step: step.carrier_hz):
            offsets = None
            if carrier_hz is not None:
                self._alignment.tune(carrier_hz)
                offsets = self._alignment.offsets
            taken = self._front_end.capture(list(steps), stage)
            dwells += taken if offsets is None else [replace(d, offsets=offsets) for d in taken]
        return dwells
