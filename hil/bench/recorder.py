"""Store an acquisition with everything needed to work it again."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from calibration.storage import table_to_json
from calibration.table import Table
from drivers.array.wiring_table import format_wiring
from drivers.pilot.lock import Lock
from drivers.recording.writer import offsets_to_json, write_recording
from hil import __version__
from hil.control.acquisition import Acquisition
from hil.rig.rig import Rig


def record(folder: Path, acquisition: Acquisition, rig: Rig, table: Table | None) -> Path:
    radio, wiring = rig.live()
    wired = [path for path in wiring.paths + wiring.spare if path not in rig.injection]
    extra: dict[str, Any] = {
        "core:recorder": f"hil {__version__}",
        "core:hw": radio.driver,
        "hil:version": __version__,
        "hil:rig": rig.settings.model_dump(mode="json", exclude_unset=True),
        "hil:wiring": format_wiring(sorted(wired)),
        "hil:calibration": "none" if table is None else table_to_json(table),
        "hil:result": acquisition.to_json(),
    }
    names = rig.settings.pilot_names
    locks = [{"name": n, **asdict(own)} for n, own in zip(names, acquisition.locks, strict=False)]
    if any(lock != Lock() for lock in acquisition.locks):
        extra["hil:locks"] = locks
    users = {**acquisition.each(), acquisition.pilot: acquisition}
    if sources := {n: own.source.to_json() for n, own in users.items() if n and own and own.source}:
        extra["hil:sources"] = sources
    if (offsets := acquisition.correction.offsets) is not None:
        extra["hil:receiver_offsets"] = offsets_to_json(offsets)
    if acquisition.range_m is not None:
        extra["hil:range_m"] = acquisition.range_m
    return write_recording(
        folder,
        acquisition.dwells,
        acquisition.radio,
        rig.grid,
        wiring.receiver_count,
        acquisition.source,
        extra,
    )
