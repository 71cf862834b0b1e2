"""Store an acquisition or a refusal with everything needed to work it again."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from calibration.correction import ReceiverOffsets
from calibration.storage import table_to_json
from calibration.table import Table
from drivers.array.geometry import Direction
from drivers.array.wiring_table import format_wiring
from drivers.capture.refusal import RefusedError
from drivers.dwell import Dwell, RadioState
from drivers.pilot.lock import Lock
from drivers.recording.writer import offsets_to_json, write_recording
from hil import __version__
from hil.control.acquisition import Acquisition
from hil.rig.rig import Rig


class Recorder:
    """Each method returns the new recording's metadata file."""

    def __init__(self, rig: Rig, table: Table | None, folder: Path) -> None:
        self._rig, self._table, self._folder = rig, table, folder

    def acquisition(self, acquisition: Acquisition) -> Path:
        extra: dict[str, Any] = {"hil:result": acquisition.to_json()}
        users = {**acquisition.each(), acquisition.pilot: acquisition}
        if sources := {
            n: own.source.to_json() for n, own in users.items() if n and own and own.source
        }:
            extra["hil:sources"] = sources
        if acquisition.range_m is not None:
            extra["hil:range_m"] = acquisition.range_m
        offsets, source = acquisition.correction.offsets, acquisition.source
        return self.dwells(
            acquisition.dwells, acquisition.radio, acquisition.locks, extra, offsets, source
        )

    def refusal(
        self, error: RefusedError, radio: RadioState, offsets: ReceiverOffsets | None = None
    ) -> Path:
        extra = {"hil:refusal": str(error)} | ({"hil:unplaced": error.cycle} if error.cycle else {})
        return self.dwells(error.dwells, radio, error.locks, extra, offsets)

    def dwells(
        self,
        dwells: Sequence[Dwell],
        radio: RadioState,
        locks: Sequence[Lock],
        extra: Mapping[str, Any],
        offsets: ReceiverOffsets | None = None,
        source: Direction | None = None,
    ) -> Path:
        rig, table = self._rig, self._table
        settings, wiring = rig.live()
        wired = [path for path in wiring.paths + wiring.spare if path not in rig.injection]
        keys: dict[str, Any] = {
            "core:recorder": f"hil {__version__}",
            "core:hw": settings.driver,
            "hil:version": __version__,
            "hil:rig": rig.settings.model_dump(mode="json", exclude_unset=True),
            "hil:wiring": format_wiring(sorted(wired)),
            "hil:calibration": "none" if table is None else table_to_json(table),
            **extra,
        }
        if any(lock != Lock() for lock in locks):
            named = zip(rig.settings.pilot_names, locks, strict=False)
            keys["hil:locks"] = [{"name": name, **asdict(lock)} for name, lock in named]
        if offsets is not None:
            keys["hil:receiver_offsets"] = offsets_to_json(offsets)
        return write_recording(
            self._folder, dwells, radio, rig.grid, wiring.receiver_count, source, keys
        )
