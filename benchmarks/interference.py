"""Random interferers, rigs and pilots on the mock."""

import dataclasses
from collections import Counter
from pathlib import Path

import numpy as np

import hil
from benchmarks.common import REAL_PARTS, Findings
from drivers.mock.settings import InterfererSettings, OscillatorSettings
from hil.experiments.parallel import map_jobs
from hil.experiments.simulation import mock_rig, trial

TRIALS = 20_000
CASE_TRIALS = 2000
KINDS = ("carrier", "bluetooth", "bursts", "sweep")
LAYOUTS = ("reference", "banks", "matrix", "direct")
RIGS = [((7, 7), layout) for layout in LAYOUTS] + [((4, 4), "reference"), ((3, 3), "reference")]
TONE_HZ = 156_250
_BATCH = 100


@dataclasses.dataclass(frozen=True)
class Outcome:
    """A refusal has no error and no flags."""

    kind: str
    pilot: str
    pilot_on: bool
    error_deg: float | None
    flags: tuple[str, ...]
    same_as_pilot: bool

    @property
    def right(self) -> bool:
        return self.pilot_on and self.error_deg is not None and self.error_deg <= 5

    @property
    def confidently_wrong(self) -> bool:
        return self.error_deg is not None and not self.right and not self.flags

    @property
    def verdict(self) -> str:
        if self.error_deg is None:
            return "refused" if self.pilot_on else "refused with the pilot off"
        return "right" if self.right else "wrong and flagged" if self.flags else "wrong, no flag"


def _draw(case: str, random: np.random.Generator) -> dict[str, object] | None:
    place = {"azimuth_deg": random.uniform(0, 360), "polar_deg": random.uniform(10, 65)}
    anywhere_hz = random.uniform(-1.2e6, 1.2e6)
    if case == "clean":
        return None
    if case == "carrier beside a tone":
        apart_hz = random.choice([-1, 1]) * random.uniform(50e3, 300e3)
        level_db = random.uniform(0, 25)
        return {"kind": "carrier", "offset_hz": TONE_HZ + apart_hz, "level_db": level_db, **place}
    if case == "carrier over a code":
        return {"kind": "carrier", "offset_hz": anywhere_hz, "level_db": 20, **place}
    return {
        "kind": KINDS[random.integers(len(KINDS))],
        # Half are put in the search band, where they do most harm.
        "offset_hz": anywhere_hz if random.random() < 0.5 else random.uniform(0, 300e3),
        "level_db": random.uniform(-5, 25),
        "duty": 1.0 if random.random() < 0.5 else random.uniform(0.05, 1),
        "burst_ms": 10 ** random.uniform(-1, 0.7),
        "span_hz": 10 ** random.uniform(5, 6.5),
        "sweep_ms": 10 ** random.uniform(-0.5, 2),
        **place,
    }


def _batch(job: tuple[hil.Rig, str, range]) -> list[Outcome]:
    rig, case, numbers = job
    outcomes, pilot = [], rig.settings.pilot
    for number in numbers:
        random = np.random.default_rng([7, number])
        other, crystal_hz = _draw(case, random), random.uniform(-24e3, 24e3)  # ±10 ppm
        mock = {
            "snr_db": -5 if case == "clean" else random.uniform(0, 15),
            "carrier_offset_hz": crystal_hz,
            "source_on": case != "random" or random.random() > 0.1,
            "interferers": (InterfererSettings(**other),) if other else (),
        }
        crystal_hz += 2400 * (rig.settings.mock.oscillator or OscillatorSettings()).crystal_ppm
        scene = rig.settings.mock.model_copy(update=mock)
        testbed = hil.Testbed(
            dataclasses.replace(rig, settings=rig.settings.model_copy(update={"mock": scene}))
        )
        source = hil.Direction(random.uniform(0, 360), random.uniform(10, 65))
        try:
            found = trial(testbed, source, [number])
            error_deg, flags = found.error_deg, found.bearing.flags
        except hil.NoSignalError:
            error_deg, flags = None, ()
        kind, same = other["kind"] if other else "none", False
        if kind == "carrier" and pilot.kind == "tone":
            # Alone in the search band, or within one cell of the pilot, a carrier is a pilot.
            alone = not mock["source_on"] and 0 <= other["offset_hz"] <= TONE_HZ + 144e3
            same = alone or abs(other["offset_hz"] - TONE_HZ - crystal_hz) < 2.5e6 / 512
        outcomes.append(Outcome(kind, pilot.kind, mock["source_on"], error_deg, flags, same))
    return outcomes


def outcomes_of(rigs: list[hil.Rig], case: str, trials: int) -> list[Outcome]:
    jobs = [
        (rigs[index % len(rigs)], case, range(start, start + _BATCH))
        for index, start in enumerate(range(0, trials, _BATCH))
    ]
    return [outcome for batch in map_jobs(_batch, jobs, None) for outcome in batch]


def _random(name: str, rigs: list[hil.Rig], trials: int) -> Findings:
    found = outcomes_of(rigs, "random", trials)
    for pilot, kind in sorted({(o.pilot, o.kind) for o in found}):
        own = [o for o in found if (o.pilot, o.kind, o.pilot_on) == (pilot, kind, True)]
        text = (
            f"{name}, {pilot}, {kind}: of {len(own)}, {np.mean([o.right for o in own]):.1%} right, "
            f"{np.mean([o.error_deg is None for o in own]):.1%} refused"
        )
        yield text, None
    counts = Counter(o.verdict for o in found)
    yield f"{name}, all {len(found)}: {dict(sorted(counts.items()))}", None
    aside = [o for o in found if o.same_as_pilot]
    wrong = sum(o.confidently_wrong and not o.same_as_pilot for o in found)
    text = (
        f"{name}: {wrong} wrong and unflagged, beyond {sum(o.confidently_wrong for o in aside)} of "
        f"the {len(aside)} in which a carrier cannot be told from the pilot"
    )
    yield text, wrong == 0


def run(scratch: Path) -> Findings:
    tones = [mock_rig(scratch, *rig).with_settings(mock={"level_dbfs": -40}) for rig in RIGS]
    codes = [rig.with_settings(pilot={"kind": "zadoff_chu", "offset_hz": 0}) for rig in tones]
    yield from _random("ideal parts", tones + codes, TRIALS)
    for name, layout in (("two receivers", "reference"), ("one receiver", "single")):
        rigs = [mock_rig(scratch, size, layout) for size in ((7, 7), (2, 4))]
        real = [rig.with_settings(mock={"level_dbfs": -40, **REAL_PARTS}) for rig in rigs]
        yield from _random(f"real parts, {name}", real, CASE_TRIALS)
    for case, rigs in (("carrier beside a tone", tones), ("carrier over a code", codes)):
        right = np.mean([o.right for o in outcomes_of(rigs, case, CASE_TRIALS)])
        yield f"{case}: {right:.1%} right", bool(right >= 0.9)
    clean = outcomes_of(tones + codes, "clean", 2 * CASE_TRIALS)
    doubted = Counter(
        " ".join(o.flags) or "refused" for o in clean if o.flags or o.error_deg is None
    )
    text = (
        f"clean air at -5 dB: {doubted.total()} of {len(clean)} flagged or refused {dict(doubted)}"
    )
    yield text, doubted.total() < len(clean) / 100
