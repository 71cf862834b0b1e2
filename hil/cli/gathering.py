"""Gather the looks for `hil calibrate`, with prompts and progress."""

from pathlib import Path
from typing import TYPE_CHECKING

from drivers.support.errors import HilError
from hil.cli.output import announce, note, operator_for, progress_bar, wait_for_operator

if TYPE_CHECKING:
    from calibration.look import Look
    from calibration.table import Table
    from drivers.array.geometry import Direction
    from hil.bench.calibrating.sweep import Sweep
    from hil.rig.rig import Rig


def recorded_looks(
    rig: "Rig", paths: list[Path], conducted: bool, range_m: float | None
) -> list["Look"]:
    from dataclasses import replace

    from drivers.recording.folders import recordings_in
    from hil.bench.calibrating.looks import look_from_recording

    looks = []
    with progress_bar("recordings") as progress:
        for path in (paths := recordings_in(paths)):
            look = look_from_recording(rig, path, conducted)
            if look.source is not None and range_m is not None:
                look = replace(look, source=replace(look.source, range_m=range_m))
            looks.append(look)
            progress(len(looks), len(paths))
    return looks


def live_looks(
    rig: "Rig",
    sources: list["Direction | None"],
    carriers_hz: list[float],
    samples: int,
    refreshing: "Table | None",
) -> list["Look"]:
    from hil.bench.calibrating.looks import take_look
    from hil.bench.testbed import Testbed

    rig = rig.with_calibration(None)
    tunings = [rig.at_carrier(carrier_hz) for carrier_hz in carriers_hz] or [rig]
    announce(*tunings)
    simulated = rig.live()[0].driver == "mock"
    looks: list[Look] = []
    for source in sources:
        if len(sources) > 1 and not simulated:
            wait_for_operator(f"Place the source at {source}")
        for tuned in tunings:
            if len(tunings) > 1 and not simulated and rig.settings.transmitter is None:
                wait_for_operator(
                    f"Tune the source to a carrier of {tuned.live()[0].carrier_hz / 1e6:g} MHz"
                )
            with Testbed(tuned) as testbed, progress_bar("switch states") as progress:
                if (scene := testbed.scene) is not None:
                    scene.source, scene.conducted = source or scene.source, source is None
                    scene.reseed(tuned.settings.mock.seed, 1 + len(looks))
                looks.append(take_look(testbed, source, samples, progress, refreshing))
    return looks


def swept(rig: "Rig", count: int, samples: int, journal: Path) -> "Sweep":
    from hil.bench.calibrating.sweep import take_sweep
    from hil.bench.testbed import Testbed

    operator = operator_for(rig)
    announce(rig)
    try:
        with (
            Testbed(rig.with_calibration(None), positioner=operator) as testbed,
            progress_bar("directions", is_prompting=operator is not None) as progress,
        ):
            return take_sweep(testbed, count, journal, samples, progress)
    except (KeyboardInterrupt, HilError):
        if journal.exists():
            note(f"Stopped. The directions so far are in {journal}; the same command resumes.")
        raise
