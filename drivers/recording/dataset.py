"""The metadata and samples of a SigMF recording, with every way they can be broken named."""

import json
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from drivers.array.wiring import MAX_RECEIVERS
from drivers.recording import kraken
from drivers.recording.archives import MAX_DATA_BYTES, MAX_META_BYTES, is_archive, unpacked
from drivers.recording.collection import Dataset, collection_of, joined, members_of, stated_geometry
from drivers.support.errors import InputError
from drivers.support.files import read_text, require_readable

_LARGEST_SAMPLE = 1e15
_LARGEST_UNSCALED = 2.0**15  # sums of larger samples' fourth powers can overflow single precision


def read_dataset(path: Path) -> Dataset:
    """The metadata, and the samples as (channels, samples) with an integer's full scale at 1.

    A member of a collection stands for all of it.
    """
    is_frame = path.suffix.lower() == kraken.SUFFIX
    metadata, samples = kraken.read_frame(path) if is_frame else _read_sigmf(path)
    if not (peak := np.abs(samples).max(initial=0.0)) < _LARGEST_SAMPLE:
        sample, channel = np.argwhere(~(np.abs(samples) < _LARGEST_SAMPLE).T)[0]
        raise InputError(
            f"{path}: sample {sample} of channel {channel} is NaN, infinite or absurdly large"
        )
    return metadata, samples * (_LARGEST_UNSCALED / peak) if peak > _LARGEST_UNSCALED else samples


def _read_sigmf(path: Path) -> Dataset:
    with _naming(path), _loose(path) as file:
        collection = collection_of(file)
        members = members_of(collection) if collection else [file]
        parts, size = [], 0
        for member in members:
            parts.append(_read_pair(member))
            if len(parts) > 1 and (size := size + parts[-1][1].nbytes) > MAX_DATA_BYTES:
                raise InputError(f"{path}: holds over the limit of {MAX_DATA_BYTES:,} bytes")
        metadata, samples = joined(path, parts)
        if collection is not None:
            metadata["global"] |= stated_geometry(collection)
    if len(samples) < 2 and not {"hil:schedules", "hil:unplaced"} & set(metadata["global"]):
        raise InputError(
            f"{path}: core:num_channels is 1. Comparing phase takes two or more channels sampled "
            "together, a collection of such recordings, or hil:schedules."
        )
    return metadata, samples


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # sigmf passes on whatever its parsers raise
        cause = str(getattr(error, "message", error)).partition("\n")[0][:200]
        if "hash" in cause:
            cause = "the samples do not match their checksum, so they are truncated or altered"
        raise InputError(f"{path}: is not a usable SigMF recording: {cause}") from error


@contextmanager
def _loose(path: Path) -> Iterator[Path]:
    if not is_archive(path):
        yield path
        return
    with unpacked(path) as folder:
        found = [*folder.glob("*.sigmf-collection")] or [*folder.glob("*.sigmf-meta")]
        if len(found) != 1:
            raise InputError(f"{path}: holds {len(found)} recordings. Unpack it and name each one.")
        yield found[0]


def _whole(text: str) -> int | float:
    """JSON has one kind of number, so 4.0 is 4."""
    number = float(text)
    return int(number) if number.is_integer() and abs(number) < 2**53 else number


def _read_pair(path: Path) -> Dataset:
    from sigmf import SigMFFile
    from sigmf.sigmffile import get_dataset_filename_from_metadata

    stem = re.sub(r"\.sigmf-(meta|data)$", "", str(path))
    meta_path = Path(f"{stem}.sigmf-meta")
    if not meta_path.exists() and stem == str(path):
        raise InputError(
            f"{path}: is not a recording. Give a .sigmf-meta file, a collection, an archive or an "
            ".iqf frame."
        )
    metadata = json.loads(read_text(meta_path, MAX_META_BYTES), parse_float=_whole)
    frame_bytes = _frame_bytes(path, metadata)
    data_path = get_dataset_filename_from_metadata(meta_path, metadata) or Path(
        f"{stem}.sigmf-data"
    )
    require_readable(data_path, MAX_DATA_BYTES)
    padding = metadata["global"].get("core:trailing_bytes", 0)
    padding += sum(capture.get("core:header_bytes", 0) for capture in metadata["captures"])
    _require_whole_frames(path, data_path.stat().st_size - padding, frame_bytes)
    metadata.setdefault("annotations", [])
    if checksum := metadata["global"].pop("core:sha512", None):
        metadata["global"]["core:sha512"] = checksum.lower()
    handle = SigMFFile(metadata=metadata, data_file=data_path, skip_checksum=not checksum)
    return handle.ordered_metadata(), np.array(handle.read_samples()).reshape(
        -1, handle.num_channels
    ).T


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
    if not isinstance(channels, int) or not 1 <= channels <= MAX_RECEIVERS:
        raise InputError(f"{path}: core:num_channels is {channels}, not from 1 to {MAX_RECEIVERS}")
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
