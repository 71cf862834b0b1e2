"""Segments whose one channel follows a schedule of antennas."""

from drivers.array.geometry import Element
from drivers.dwell import Slot
from drivers.support.errors import InputError
from drivers.support.quantities import Position

Schedule = list[tuple[int, int, Position | None]]


def elements_and_slots(
    schedule: Schedule, length: int, where: str
) -> tuple[list[Element], tuple[Slot, ...]]:
    elements = sorted({element for _, _, element in schedule if element is not None})
    if len(elements) < 2:
        raise InputError(f"{where}: its schedule names fewer than two elements")
    ordered, end = sorted(schedule, key=lambda slot: slot[0]), 0
    for first, samples, _ in ordered:
        if first < end or samples < 1 or first + samples > length:
            raise InputError(
                f"{where}: the slot of {samples} samples at {first} overlaps another, is empty, or "
                f"lies outside the segment's {length} samples"
            )
        end = first + samples
    if sum(samples for _, samples, _ in schedule) == len({element for *_, element in schedule}):
        raise InputError(
            f"{where}: its schedule has one sample of each antenna, so nothing gives the tone's "
            "frequency. Add a longer slot, or visit an antenna twice."
        )
    rows = {element: row for row, element in enumerate(elements)}
    return elements, tuple(
        Slot(first, samples, None if e is None else rows[e]) for first, samples, e in ordered
    )
