"""Whether every element is heard, and so whether the switches really move."""

import math

from calibration.look import dead_paths, path_levels_db
from calibration.switch_check import judge_switches, lookalikes
from drivers.array.geometry import Element, name_elements
from drivers.support.errors import HardwareError
from hil.bench.doctor.exam import Check, Exam
from hil.bench.doctor.settling import settling_ms

WEAK_BELOW_DB = -8.0
_SETTLING_DOUBT_MS = 0.25  # one block of the measurement
_SETTLING_MARGIN = 1.5  # relays slow down as they wear


def check_elements(exam: Exam) -> Check:
    grid, look = exam.rig.grid, exam.survey.look(None)
    opened = {one: exam.surveyor.opens(exam.survey, one) for one in lookalikes(grid, look)}
    notes = judge_switches(grid, look, opened)
    needed_ms = settling_ms(exam)
    given_ms = max((own.settle_ms for own in exam.rig.settings.controllers), default=0.0)
    if needed_ms is not None and needed_ms > given_ms + _SETTLING_DOUBT_MS:
        notes += (
            f"switch.settle_ms of {given_ms:g} is too short: the RF settles {needed_ms:.1f} ms "
            f"after a move is confirmed. Set it to {math.ceil(_SETTLING_MARGIN * needed_ms)}.",
        )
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
        "settling_ms": needed_ms,
    }
    problems = [
        f"{kind}: {name_elements(sorted(found))}."
        for kind, found in (("dead", dead), ("weak", weak))
        if found
    ]
    if notes and not problems:
        return Check("elements", "warning", " ".join(notes), 0, facts)
    if not problems:
        return Check(
            "elements",
            "ok",
            f"all {len(worst)} are within {-WEAK_BELOW_DB:g} dB of the median",
            0,
            facts,
        )
    detail = (
        " ".join([*notes, *problems])
        + " Check those cables and switch ports, or list them under array.disabled."
    )
    return Check(
        "elements",
        "failed" if dead else "warning",
        detail,
        HardwareError.exit_status * bool(dead),
        facts,
    )
