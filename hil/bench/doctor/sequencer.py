"""How a sequencer steps: its clock, its switch's settling, and the buffers that were rejected."""

import math

from drivers.capture.cutting import counted
from drivers.capture.sequenced import SequencedFrontEnd
from drivers.capture.slots import BLOCKS_PER_SLOT, CLOCK_ERROR, likely_tones
from drivers.capture.step_response import measure_stepping
from hil.bench.calibrating.scans import linking_groups
from hil.bench.doctor.exam import Exam, Measured
from hil.bench.doctor.settling import MARGIN

_SLOT_US, _SLOTS = 1000, 96  # long enough to see a switch that takes a third of a millisecond
_MOST_STATES = 8


def stepping_of(exam: Exam) -> Measured:
    found = Measured()
    if exam.live is None or not isinstance(front_end := exam.live.front_end, SequencedFrontEnd):
        return found
    found.facts["rejected_buffers"] = dict(front_end.rejections)
    if front_end.rejections:
        found.remarks.append(
            f"Buffers were rejected and taken again: {counted(front_end.rejections)}."
        )
    groups = linking_groups(exam.rig)
    if exam.wiring.takes_turns:
        groups = [(path,) for path in exam.wiring.paths]
    groups = groups[:: math.ceil(len(groups) / _MOST_STATES)]
    timing, per_us = exam.rig.settings.controllers[0].sequencing, front_end.cutter.samples_per_us
    assert timing is not None
    slot_us = max(_SLOT_US, round(timing.slot_us))
    rows, cycles = front_end.capture_uncut(groups, slot_us, _SLOTS).samples, None
    if exam.pilot.kind == "tone":
        slots = rows[0, : rows.shape[1] // _SLOTS * _SLOTS].reshape(_SLOTS, -1)
        cycles = likely_tones(slots, exam.pilot.band(exam.state))[0]
    if (stepping := measure_stepping(rows, slot_us * per_us, cycles)) is None:
        found.remarks.append(
            "No steps show, so the sequencer's clock and settling were not measured."
        )
        return found
    percent, settling_us = 100.0 * stepping.clock_error, stepping.settling_samples / per_us
    found.facts |= {"clock_error_percent": percent, "settling_ms": settling_us / 1e3}
    clock = f"The sequencer's clock is {abs(percent):.2f}% {'slow' if percent > 0 else 'fast'}"
    found.remarks.append(f"{clock}, and the switch settles in {settling_us:.0f} µs.")
    if abs(stepping.clock_error) > CLOCK_ERROR:
        found.warnings.append(f"{clock}, which is too much. Use a 16 MHz board with a crystal.")
    if settling_us > timing.settle_us + timing.slot_us / BLOCKS_PER_SLOT:  # one is always dropped
        found.warnings.append(
            f"The sequencer's settle_us of {timing.settle_us:g} is too short: the switch takes "
            f"{settling_us:.0f} µs. Set it to {math.ceil(MARGIN * settling_us)}."
        )
    return found
