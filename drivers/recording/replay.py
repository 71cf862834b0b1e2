"""A recording as a front end."""

from collections.abc import Sequence
from dataclasses import replace

from drivers.array.geometry import Element
from drivers.array.wiring import Wiring, time_shares
from drivers.dwell import MIN_DWELL_SAMPLES, Dwell, DwellPlan, elements_in, same_carrier
from drivers.recording.reader import Recording
from drivers.support.errors import InputError, OutOfSamplesError


class ReplayFrontEnd:
    """Hands over only the elements asked for, from a segment's next unread samples.

    Where elements asked for together were never recorded together, each comes with the partners
    it does have. A segment that runs out gives what is left, flagged; a stage that would get under
    half of its samples is refused.
    """

    def __init__(self, recording: Recording) -> None:
        self.wiring = Wiring(recording.paths, sequenced=time_shares(recording.dwells[0].paths) > 1)
        self._recording = recording
        self._carriers_hz = recording.carriers_hz
        self._unread = [dwell.samples.shape[1] for dwell in recording.dwells]
        self._segments_with: dict[Element, set[int]] = {}
        for index, dwell in enumerate(recording.dwells):
            for element in dwell.elements:
                self._segments_with.setdefault(element, set()).add(index)

    def capture(self, plan: Sequence[DwellPlan], stage: str) -> list[Dwell]:
        dwells: list[Dwell] = []
        for step in plan:
            wanted_hz = self._recorded_carrier_hz(step.carrier_hz)
            pieces = self._pieces({path.element for path in step.paths})
            for elements in pieces:
                dwells += self._take(
                    elements,
                    step.samples // (len(pieces) * time_shares(step.paths)),
                    stage,
                    wanted_hz,
                )
        wanted = sum(step.samples for step in plan)
        found = sum(dwell.plan.samples for dwell in dwells)
        if found < wanted / 2:
            raise OutOfSamplesError(
                f"{self._recording.path}: is too short: the {stage} stage asks for {wanted} "
                f"samples, and {found} are left. Lower acquisition.{stage}.samples in the rig "
                "file, or take fewer repeats."
            )
        if found < wanted - sum(time_shares(dwell.paths) for dwell in dwells) or not set(
            elements_in(plan)
        ) <= set(elements_in(dwells)):
            dwells = [replace(dwell, flags=(*dwell.flags, "short_recording")) for dwell in dwells]
        return dwells

    def _recorded_carrier_hz(self, wanted_hz: float | None) -> float | None:
        if wanted_hz is None:
            return None
        for carrier_hz in self._carriers_hz:
            if same_carrier(carrier_hz, wanted_hz) and len(self._carriers_hz) > 1:
                return carrier_hz
        raise InputError(
            f"{self._recording.path}: has no segment on the hop at {wanted_hz / 1e6:.6g} MHz. Make "
            "acquisition.hops match its carriers, or leave it out."
        )

    def _pieces(self, elements: set[Element]) -> list[set[Element]]:
        """The fewest groups, each recorded together, that cover the elements."""
        recorded, pieces, left = self._recording.dwells, [], set(elements)
        while left:
            options = (
                set(recorded[index].elements) for index in sorted(self._segments_with[min(left)])
            )
            best = max(options, key=lambda held: (len(held & left), len(held & elements)))
            pieces.append(best & elements if len(best & elements) > 1 else best)
            left -= best
        return pieces

    def _take(
        self, elements: set[Element], samples: int, stage: str, carrier_hz: float | None
    ) -> list[Dwell]:
        """Several segments may hold the elements; they share no phase, so each is a dwell."""
        dwells = []
        for index in sorted(set.intersection(*(self._segments_with[e] for e in elements))):
            segment, length = self._recording.dwells[index], min(samples, self._unread[index])
            if length < MIN_DWELL_SAMPLES or carrier_hz not in (None, segment.carrier_hz):
                continue
            start = segment.samples.shape[1] - self._unread[index]
            rows = [row for row, element in enumerate(segment.elements) if element in elements]
            paths = tuple(segment.paths[row] for row in rows)
            block = segment.samples[rows, start : start + length]
            dwells.append(replace(segment, paths=paths, samples=block, stage=stage, stepped=None))
            self._unread[index] -= length
            samples -= length
        return dwells
