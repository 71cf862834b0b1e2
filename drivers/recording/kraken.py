"""A KrakenSDR's `.iqf` frame, as the metadata and samples of a SigMF recording.

A frame is a header of 1024 bytes, and then complex64, one whole channel after another. The layout
is that of iq_header.py in KrakenRF's heimdall_daq_fw.
"""

import struct
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from drivers.recording.archives import MAX_DATA_BYTES
from drivers.recording.collection import Dataset
from drivers.support.errors import InputError, NoSignalError
from drivers.support.files import require_readable

SUFFIX = ".iqf"
_HEADER_BYTES, _SYNC_WORD, _MOST_CHANNELS = 1024, 0x2BF7B95A, 32
_LAST_MS = 253_402_300_799_000  # the end of the year 9999
_FIELDS = {
    "sync": (0, "I"),
    "kind": (4, "I"),
    "channels": (28, "I"),
    "carrier_hz": (40, "Q"),
    "rate_hz": (56, "Q"),
    "samples": (64, "I"),
    "time_ms": (72, "Q"),
    "clipping": (104, "I"),
    "delays_in_sync": (236, "I"),
    "phases_in_sync": (240, "I"),
    "noise_source": (248, "I"),
}
_KINDS = {1: "a dummy", 2: "a ramp", 3: "a calibration", 4: "a waiting"}


def read_frame(path: Path) -> Dataset:
    require_readable(path, MAX_DATA_BYTES)
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        if len(header) < _HEADER_BYTES or int.from_bytes(header[:4], "little") != _SYNC_WORD:
            raise InputError(f"{path}: is no KrakenSDR frame: it lacks the header's sync word")
        own = {
            name: struct.unpack_from(f"<{form}", header, at)[0]
            for name, (at, form) in _FIELDS.items()
        }
        _require_usable(path, own)
        channels, count, size = own["channels"], own["samples"], path.stat().st_size - _HEADER_BYTES
        if not 2 <= channels <= _MOST_CHANNELS or not 0 < size == 8 * channels * count:
            raise InputError(
                f"{path}: is truncated, or more than one frame: its header promises {channels} "
                f"channels of {count:,} samples, and {size:,} bytes follow"
            )
        samples = np.fromfile(file, "<c8").reshape(channels, count)
    capture: dict[str, Any] = {
        "core:frequency": own["carrier_hz"],
        "hil:flags": ["clipped"] * bool(own["clipping"] % (1 << channels)),
    }
    if 0 < own["time_ms"] < _LAST_MS:
        capture["core:datetime"] = datetime.fromtimestamp(own["time_ms"] / 1e3, UTC)
    overall = {"core:datatype": "cf32_le", "core:sample_rate": own["rate_hz"]}
    return {"global": overall, "captures": [capture]}, samples


def _require_usable(path: Path, own: dict[str, int]) -> None:
    if own["kind"]:
        cause = f"it is {_KINDS.get(own['kind'], 'an unknown')} frame, and not a data frame"
    elif own["noise_source"]:
        cause = "the noise source was on, in place of the antennas"
    elif not (own["delays_in_sync"] and own["phases_in_sync"]):
        cause = "its channels were not in sync, so their phases mean nothing"
    else:
        return
    raise NoSignalError(f"{path}: gives no bearing: {cause}. Use a data frame from after the sync.")
