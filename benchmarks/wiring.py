"""Whether the wiring checks accuse sound rigs, and how often they name a faulty control line."""

from collections import Counter
from pathlib import Path

import numpy as np

import hil
from benchmarks.common import REAL_PARTS, Findings
from hil.bench.calibrating.looks import doubts_about
from hil.bench.calibrating.tables import require_sound_wiring
from hil.experiments.parallel import map_jobs

RIGS = 200
SHAPES = [{"size": own} for own in ((2, 4), (2, 2), (3, 3), (4, 4), (2, 8), (5, 5), (8, 1))]
SHAPES += [{"circle": 8}, {"circle": 5, "polar_deg": 90}]
CABLES = [{}, {"phase_error_deg": 3}, {"phase_error_deg": 15}, {"random_phases": True}]
PLACES = [{}, {}, {"room": "mild"}, {"room": "lively"}, {"coupling_db": -15}]
PORTS = np.arange(8)
FAULTS = {
    "open": lambda bit: PORTS & ~(1 << bit),
    "stuck high": lambda bit: PORTS | 1 << bit,
    "bridged": lambda bit: np.where(PORTS & (pair := 7 ^ 1 << bit) == pair, PORTS, PORTS & ~pair),
    "inverted": lambda bit: PORTS ^ (7 if bit else 1),
    "reversed": lambda bit: np.array([0, 4, 2, 6, 1, 5, 3, 7]),
}


def sound_rig(scratch: Path, number: int) -> tuple[hil.Rig, list[hil.Direction]]:
    """A quarter have their first source at boresight or on an axis, where ports look alike."""
    random = np.random.default_rng([3, number])

    def pick(options):
        return options[random.integers(len(options))]

    layout = pick(["single", "single", "reference", "reference", "banks", "matrix"])
    switch = "sequencer" if layout == "single" else pick(["mock", "sequencer"])
    keys = {"radio": "mock", "layout": layout, "switch": switch, **pick(SHAPES)}
    rig = hil.load_rig(hil.init_rig(scratch / f"rig{number}", **keys)[0])
    polar_deg, first = rig.grid.polar_deg, random.uniform(0, 360)
    range_m = pick([None, None, 2.0])
    sources = [
        hil.Direction(first + turn, polar_deg or random.uniform(20, 60), range_m)
        for turn in (0, 115, 235)
    ]
    if number % 4 == 0:
        sources[0] = hil.Direction(pick([0, 90]), polar_deg or pick([0, 40]), range_m)
    mock = {"seed": number, "snr_db": pick([0, 10, 25]), "gain_error_db": pick([0, 2])}
    mock |= {**REAL_PARTS, **pick(CABLES), **pick(PLACES)}
    return rig.with_settings(mock=mock | {"source": sources[0].to_json()}), sources


def verdicts(job: tuple[hil.Rig, list[hil.Direction]]) -> tuple[str, str]:
    """What the doctor and a calibration from three directions say of the wiring."""
    rig, sources = job
    doctor = "passed"
    for check in hil.diagnose(rig):
        if "control line" in check.detail or "is stuck" in check.detail:
            doctor = "accused"
        elif "cannot be told apart" in check.detail:
            doctor = "cannot tell"
        elif check.status == "failed":
            doctor = f"failed on the {check.name}"
    try:
        with hil.Testbed(rig) as testbed:
            looks = []
            for testbed.scene.source in sources:
                looks.append(hil.take_look(testbed, testbed.scene.source, 4096))
        doubts = require_sound_wiring(rig, looks)[0] + doubts_about(looks)
    except hil.HardwareError as error:
        return doctor, "accused" if "control line" in str(error) else "accused otherwise"
    except hil.HilError:
        return doctor, "refused the signal"
    return doctor, "warned" if doubts else "passed"


def run(scratch: Path) -> Findings:
    found = list(map_jobs(verdicts, [sound_rig(scratch, n) for n in range(RIGS)], None))
    for command, said in zip(
        ("doctor", "calibrate"), map(Counter, zip(*found, strict=True)), strict=True
    ):
        yield (
            f"{RIGS} sound rigs, {command}: {dict(said)}",
            not any("accused" in own for own in said),
        )
    plain = hil.load_rig(
        hil.init_rig(scratch / "faulty", radio="mock", layout="single", size=(2, 4))[0]
    )
    sources = [hil.Direction(30, 60), hil.Direction(140, 30), hil.Direction(250, 20)]
    for name, codes in FAULTS.items():
        mocks = (
            {"seed": n, "random_phases": True, "reached_ports": {1: (1 + codes(n % 3)).tolist()}}
            for n in range(21)
        )
        found = list(
            map_jobs(verdicts, [(plain.with_settings(mock=own), sources) for own in mocks], None)
        )
        doctor, calibrate = (dict(Counter(own)) for own in zip(*found, strict=True))
        yield f"a line {name}: doctor {doctor}, calibrate {calibrate}", calibrate == {"accused": 21}
