"""Write dwells as a SigMF recording."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from datetime import UTC, datetime
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from drivers.array.geometry import Direction, Grid
from drivers.dwell import Dwell, RadioState
from drivers.recording import EXTENSION_VERSION
from drivers.support.files import make_folder, write_atomically, write_failure, write_new


def write_recording(
    folder: Path,
    dwells: Sequence[Dwell],
    radio: RadioState,
    grid: Grid,
    receivers: int,
    source: Direction | None,
    extra: Mapping[str, Any],
) -> Path:
    """Return the new metadata file, which appears only once its samples are on disk.

    `extra` holds further global keys. A receiver that was idle in a dwell is stored as zeros.
    """
    from sigmf import SigMFFile

    lengths = [
        len(dwell.stepped[0]) if dwell.stepped else dwell.samples.shape[1] for dwell in dwells
    ]
    starts = np.cumsum([0, *lengths]).tolist()
    schedules = [_schedule(dwell) for dwell in dwells if dwell.stepped]
    receivers = 1 if schedules else receivers
    samples = np.zeros((starts[-1], receivers), dtype="<c8")
    for dwell, start, length in zip(dwells, starts, lengths, strict=False):
        if dwell.stepped:
            samples[start : start + length, 0] = dwell.stepped[0]
        else:
            samples[start : start + length, [path.receiver for path in dwell.paths]] = (
                dwell.samples.T
            )
    data = samples.tobytes()
    overall = {
        "core:datatype": "cf32_le",
        "core:num_channels": receivers,
        "core:sha512": hashlib.sha512(data).hexdigest(),
        "core:extensions": [
            {"name": "hil", "version": EXTENSION_VERSION, "optional": True},
            {"name": "spatial", "version": "1.0.0", "optional": True},
        ],
        "spatial:num_elements": receivers,
        "spatial:channel_index": 0,
        "hil:radio": asdict(radio),
        "hil:array": grid.to_json(),
        **extra,
    }
    if radio.sample_rate_hz is not None:
        overall["core:sample_rate"] = radio.sample_rate_hz
    if source is not None:
        overall["hil:source"] = source.to_json()
    captures = [
        _capture(dwell, start, radio, grid, receivers, source)
        for dwell, start in zip(dwells, starts, strict=False)
    ]
    if schedules:
        overall["hil:schedules"] = schedules
        for number, capture in enumerate(captures):
            capture["hil:schedule"] = number
            del (
                capture["hil:elements"],
                capture["hil:channels"],
                capture["spatial:element_geometry"],
            )
    metadata = SigMFFile({"global": overall, "captures": captures, "annotations": []}).dumps()
    meta_path = _claim_name(folder, data)
    try:
        write_atomically(meta_path, metadata + "\n")
    finally:
        if not meta_path.exists():
            meta_path.with_suffix(".sigmf-data").unlink()
    return meta_path


def offsets_to_json(offsets: Mapping[int, complex]) -> dict[str, list[float]]:
    return {str(receiver): [gain.real, gain.imag] for receiver, gain in offsets.items()}


def spatial_bearing(direction: Direction) -> dict[str, float]:
    """SigMF looks along +x with +z up, so our (x, y, z) is its (y, z, x). It turns clockwise."""
    left, up, ahead = direction.unit_vector
    bearing = {
        "azimuth": math.degrees(math.atan2(-left, ahead)) % 360.0 % 360.0,
        "elevation": math.degrees(math.asin(up)),
    }
    return bearing if direction.range_m is None else {**bearing, "range": direction.range_m}


def _schedule(dwell: Dwell) -> list[list[object]]:
    slots = dwell.stepped[1] if dwell.stepped else ()
    return [
        [first, samples, None if row is None else dwell.elements[row]]
        for first, samples, row in slots
    ]


def _capture(
    dwell: Dwell,
    start: int,
    radio: RadioState,
    grid: Grid,
    receivers: int,
    source: Direction | None,
) -> dict[str, Any]:
    on_receiver = {path.receiver: path for path in dwell.paths}
    paths = [on_receiver.get(receiver) for receiver in range(receivers)]
    capture = {
        "core:sample_start": start,
        "core:frequency": dwell.carrier_hz or radio.carrier_hz,
        "hil:elements": [path and path.element for path in paths],
        "hil:channels": [path and path.channels for path in paths],
        "hil:stage": dwell.stage,
        "hil:flags": dwell.flags,
        "spatial:element_geometry": [
            {"point": [0.0, *grid.positions_m([path.element])[0].tolist()]}
            if path
            else {"unknown": True}
            for path in paths
        ],
    }
    if dwell.offsets is not None:
        capture["hil:receiver_offsets"] = offsets_to_json(dwell.offsets)
    if dwell.unix_time_s is not None:
        when = datetime.fromtimestamp(dwell.unix_time_s, UTC)
        capture["core:datetime"] = when.strftime("%Y-%m-%dT%H:%M:%S.%fZ")
    if source is not None:
        capture["spatial:emitter_bearing"] = spatial_bearing(source)
    return capture


def _claim_name(folder: Path, data: bytes) -> Path:
    """Creating the data file exclusively reserves the name, even against another process."""
    make_folder(folder)
    stamp = datetime.now(UTC).strftime("%Y%m%dT%H%M%S_%fZ")
    for attempt in count():
        meta_path = folder / f"{stamp}{f'_{attempt}' if attempt else ''}.sigmf-meta"
        try:
            if not meta_path.exists():
                write_new(meta_path.with_suffix(".sigmf-data"), data)
                break
        except FileExistsError:
            continue
        except OSError as error:
            raise write_failure(meta_path.with_suffix(".sigmf-data"), error) from error
    return meta_path
