"""Whether every element is heard, and so whether the switches really move."""

import math

from calibration.look import dead_paths, path_levels_db
from calibration.switch_check import judge_switches
from drivers.array.geometry import Element, name_elements
from drivers.support.errors import HardwareError
from hil.bench.doctor.exam import Check, Exam
from hil.bench.doctor.leakage import leakage_of
from hil.bench.doctor.sequencer import stepping_of
from hil.bench.doctor.settling import settling_of
from hil.rig.rig import control_lines_of

WEAK_BELOW_DB = -8.0


def check_elements(exam: Exam) -> Check:
    grid, look = exam.rig.grid, exam.survey.look(None)
    if exam.live is not None:
        exam.opened = exam.live.surveyor.try_opening(grid, exam.survey)
    notes = judge_switches(grid, look, control_lines_of(exam.rig), exam.opened)
    # A dwell that a packet source missed says nothing of its paths.
    comes_and_goes = {"pilot_missed", "interference"}.intersection(look.flags)
    readings = [reading for reading in look.readings if reading.usable or not comes_and_goes]
    levels = path_levels_db(readings, exam.state)
    dead = {path.element for path in dead_paths(readings, exam.state)}
    if look.refusal is not None:
        # Only one receiver hears the pilot, so the median is no guide.
        top_db = max(levels.values())
        levels = {path: level - top_db for path, level in levels.items()}
        dead |= {path.element for path, level in levels.items() if level < WEAK_BELOW_DB}
    worst: dict[Element, float] = {}
    for path, level in levels.items():
        worst[path.element] = min(level, worst.get(path.element, math.inf))
    weak = {element for element, level in worst.items() if level < WEAK_BELOW_DB} - dead
    facts = {
        "levels_db": [[*e, worst[e]] for e in sorted(worst)],
        "dead": sorted(dead),
        "weak": sorted(weak),
    }
    working = {path: level for path, level in levels.items() if path.element not in dead}
    measured = [settling_of(exam), stepping_of(exam), leakage_of(exam, working)]
    for own in measured:
        facts |= own.facts
    problems = [
        f"{kind}: {name_elements(sorted(found))}."
        for kind, found in (("dead", dead), ("weak", weak))
        if found
    ]
    if problems:
        problems.append("Check those cables and switch ports, or list them under array.disabled.")
    warnings = [*notes, *(text for own in measured for text in own.warnings), *problems]
    even = f"all {len(worst)} are within {-WEAK_BELOW_DB:g} dB of the median."
    detail = " ".join([*(warnings or [even]), *(text for own in measured for text in own.remarks)])
    if dead:
        return Check("elements", "failed", detail, HardwareError.exit_status, facts)
    return Check("elements", "warning" if warnings else "ok", detail, 0, facts)
