"""The metadata and samples of a SigMF pair or archive, with every way they can be broken named."""

import json
import re
import tarfile
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from drivers.array.wiring import MAX_RECEIVERS
from drivers.support.errors import InputError
from drivers.support.files import read_text, require_readable
from drivers.support.numpy_types import Complexes

MAX_DATA_BYTES = 2 << 30
MAX_META_BYTES = 64 << 20
_ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_MOST_MEMBERS = 100
_LARGEST_SAMPLE = 1e15


def read_dataset(path: Path) -> tuple[dict[str, Any], Complexes]:
    """The metadata, and the samples as (channels, samples) with an integer's full scale at 1."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            is_archive = path.name.lower().endswith(_ARCHIVES)
            handle = _open_archive(path) if is_archive else _open_pair(path)
            metadata = handle.ordered_metadata()
            samples = np.asarray(handle.read_samples()).reshape(-1, handle.num_channels).T
    except InputError:
        raise
    except Exception as error:  # sigmf passes on whatever its parsers raise
        cause = str(getattr(error, "message", error)).partition("\n")[0][:200]
        if "hash" in cause:
            cause = "the samples do not match their checksum, so they are truncated or altered"
        raise InputError(f"{path}: is not a usable SigMF recording: {cause}") from error
    if not (finite := np.abs(samples) < _LARGEST_SAMPLE).all():
        sample, channel = np.argwhere(~finite.T)[0]
        raise InputError(
            f"{path}: sample {sample} of channel {channel} is NaN, infinite or absurdly large"
        )
    return metadata, samples


def _open_pair(path: Path) -> Any:
    from sigmf import SigMFFile
    from sigmf.sigmffile import get_dataset_filename_from_metadata

    stem = re.sub(r"\.sigmf-(meta|data)$", "", str(path))
    meta_path = Path(f"{stem}.sigmf-meta")
    if not meta_path.exists() and stem == str(path):
        raise InputError(
            f"{path}: is not a recording. Give a .sigmf-meta file or a .sigmf archive."
        )
    metadata = json.loads(read_text(meta_path, MAX_META_BYTES))
    frame_bytes = _frame_bytes(path, metadata)
    data_path = get_dataset_filename_from_metadata(meta_path, metadata) or Path(
        f"{stem}.sigmf-data"
    )
    require_readable(data_path, MAX_DATA_BYTES)
    padding = metadata["global"].get("core:trailing_bytes", 0)
    padding += sum(capture.get("core:header_bytes", 0) for capture in metadata["captures"])
    _require_whole_frames(path, data_path.stat().st_size - padding, frame_bytes)
    metadata.setdefault("annotations", [])
    unsigned = "core:sha512" not in metadata["global"]
    return SigMFFile(metadata=metadata, data_file=data_path, skip_checksum=unsigned)


def _open_archive(path: Path) -> Any:
    from sigmf.sigmffile import fromarchive

    require_readable(path, MAX_DATA_BYTES)
    sizes = {}
    # Sizes are checked from the headers, before anything is unpacked.
    for name, size in islice(_members(path), _MOST_MEMBERS + 1):
        sizes[name] = size
        limit = MAX_META_BYTES if name.endswith(".sigmf-meta") else MAX_DATA_BYTES
        if size > limit or sum(sizes.values()) > MAX_DATA_BYTES or len(sizes) > _MOST_MEMBERS:
            raise InputError(
                f"{path}: unpacks to over the limit of {limit:,} bytes or {_MOST_MEMBERS} files"
            )
    if (recordings := sum(name.endswith(".sigmf-meta") for name in sizes)) != 1:
        raise InputError(f"{path}: holds {recordings} recordings. Unpack it and name each one.")
    handle = fromarchive(path)
    frame_bytes = _frame_bytes(path, handle.ordered_metadata())
    for name, size in sizes.items():
        if name.endswith(".sigmf-data"):
            _require_whole_frames(path, size, frame_bytes)
    return handle


def _members(path: Path) -> Iterator[tuple[str, int]]:
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as bundle:
            yield from ((member.filename, member.file_size) for member in bundle.infolist())
    else:
        with tarfile.open(path) as archive:
            yield from ((member.name, member.size) for member in archive)


def _frame_bytes(path: Path, metadata: Any) -> int:
    """The size of one sample on all channels."""
    if not isinstance(metadata, dict) or not isinstance(metadata.get("global"), dict):
        raise InputError(f"{path}: the metadata has no `global` object")
    datatype = metadata["global"].get("core:datatype")
    match = re.fullmatch(r"c(?:f(32|64)_[lb]e|[iu](16|32)_[lb]e|[iu](8)(?:_[lb]e)?)", str(datatype))
    if match is None:
        raise InputError(
            f"{path}: core:datatype must be complex, such as cf32_le or ci16_be, not {datatype}"
        )
    channels = metadata["global"].get("core:num_channels", 1)
    if (
        not isinstance(channels, int)
        or not 2 - ("hil:schedules" in metadata["global"]) <= channels <= MAX_RECEIVERS
    ):
        raise InputError(
            f"{path}: core:num_channels is {channels}. Comparing phase takes from 2 to "
            f"{MAX_RECEIVERS} channels sampled together, or hil:schedules for one."
        )
    captures = metadata.setdefault("captures", [])
    if any(capture.get("core:header_bytes") for capture in captures[1:]):
        raise InputError(f"{path}: headers between capture segments are not supported")
    return channels * int(match[1] or match[2] or match[3]) // 4


def _require_whole_frames(path: Path, size: int, frame_bytes: int) -> None:
    if size <= 0 or size % frame_bytes:
        raise InputError(
            f"{path}: is truncated: {size:,} bytes of data is not a whole, positive number of "
            f"{frame_bytes}-byte samples"
        )
