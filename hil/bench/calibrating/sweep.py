"""Take looks in many directions with a positioner, keeping each on disk as it is taken."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from calibration.look import Look, require_clean
from calibration.look_storage import look_from_json, look_to_json
from calibration.turn_check import drift_deg, require_turned
from drivers.positioners.mounts import Readings
from drivers.positioners.route import spread
from drivers.support import journal
from drivers.support.errors import HardwareError, InputError
from drivers.support.files import make_folder, write_failure
from hil.bench.calibrating.looks import take_look
from hil.bench.calibrating.survey import Progress
from hil.bench.testbed import LOOK_SAMPLES, Testbed
from hil.rig.portable import lasting_settings
from hil.selection.cache import digest

FORMAT, VERSION = "hil-sweep", 1
LEAST_DIRECTIONS, MOST_DIRECTIONS = 3, 3000
_DRIFT_WARNING_DEG, _DRIFT_SIGMAS = 3.0, 3.0  # 3° on each path costs a small array a few tenths


@dataclass(frozen=True)
class Sweep:
    """Its looks, of which `resumed` are from an earlier run.

    The drift is in the paths' phases, between the first direction and the return to it.
    """

    looks: list[Look]
    resumed: int
    drift_rms_deg: float
    drift_max_deg: float
    warnings: list[str]


def take_sweep(
    testbed: Testbed,
    count: int,
    file: str | Path | None = None,
    samples: int = LOOK_SAMPLES,
    progress: Progress = lambda done, total: None,
) -> Sweep:
    """Scan `count` directions, spread over what the rig's positioner reaches, and the first again.

    Each is added to `file`, and those that it holds already are not taken again. An array that does
    not turn as the readings say is a HardwareError, and the file is then set aside.
    """
    if not LEAST_DIRECTIONS <= count <= MOST_DIRECTIONS:
        raise InputError(f"a sweep takes from {LEAST_DIRECTIONS} to {MOST_DIRECTIONS} directions")
    rig, drive, path = testbed.rig, testbed.turning.drive, None if file is None else Path(file)
    route = spread(drive.settings, drive.limits, count)
    conditions = digest(
        [lasting_settings(rig, simulated=False) | {"calibration": None}, route, samples]
    )
    taken = _resumed(path, conditions) if path else []
    resumed = min(len(taken), count)
    progress(len(taken), count + 1)
    for target in [*route, route[0]][len(taken) :]:
        readings, source = testbed.turning.go_to(target)
        if testbed.scene is not None:
            testbed.scene.reseed(rig.settings.mock.seed, 1 + len(taken))
        look = take_look(testbed, source, samples)
        drive.require_still(readings)
        for own in look.at_each_carrier():
            require_clean(own)  # now, while the same command can still take it again
        taken.append((readings, look))
        if path is not None:
            journal.append(path, [{"readings_deg": readings, "look": look_to_json(look)}])
        progress(len(taken), count + 1)
        if len(taken) > LEAST_DIRECTIONS and math.log2(len(taken)).is_integer():
            _check_turns(testbed, taken, path)  # early, before the operator has gone home
    _check_turns(testbed, taken, path)
    *looks, again = (look for _, look in taken[: count + 1])
    rms_deg, max_deg, noise_deg = drift_deg(
        rig.grid, looks[0].at_each_carrier()[0], again.at_each_carrier()[0]
    )
    warning = (
        f"Back at the first direction, the phases had drifted by {rms_deg:.1f}° RMS. Let the rig "
        "warm up, and look for cables that flex, for backlash, and for a slipping clamp."
    )
    has_drifted = rms_deg > max(_DRIFT_WARNING_DEG, _DRIFT_SIGMAS * noise_deg)
    return Sweep(looks, resumed, rms_deg, max_deg, [warning] * has_drifted)


def set_aside(path: Path) -> None:
    """So that the next sweep starts afresh. The last one that was set aside is replaced."""
    try:
        path.replace(path.with_name(f"{path.stem}.previous{path.suffix}"))
    except OSError as error:
        raise write_failure(path, error) from error


def _check_turns(
    testbed: Testbed, taken: Sequence[tuple[Readings, Look]], path: Path | None
) -> None:
    readings, looks = [own for own, _ in taken], [look.at_each_carrier()[0] for _, look in taken]
    try:
        require_turned(testbed.rig.grid, testbed.turning.drive.settings, readings, looks)
    except HardwareError:
        if path is not None:
            set_aside(path)
        raise


def _resumed(path: Path, conditions: str) -> list[tuple[Readings, Look]]:
    header = {"format": FORMAT, "version": VERSION, "conditions": conditions}

    def check(found: Any) -> None:
        if found != header:
            raise InputError(
                f"{path}: holds part of a sweep with another rig, count or --samples. Restore "
                "those to resume it, or delete it to start again."
            )

    def parse(entry: Any) -> tuple[Readings, Look]:
        return tuple(entry["readings_deg"]), look_from_json(entry["look"])

    if not path.exists() or not path.stat().st_size:
        make_folder(path.parent)
        journal.append(path, [header])
    return list(journal.entries(path, check, parse))
