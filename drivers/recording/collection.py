"""SigMF collections: a recording per channel, taken together."""

import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from drivers.array.wiring import MAX_RECEIVERS
from drivers.recording.archives import MAX_META_BYTES
from drivers.support.errors import InputError
from drivers.support.files import read_text
from drivers.support.numpy_types import Complexes

Dataset = tuple[dict[str, Any], Complexes]
SUFFIX = ".sigmf-collection"
_GEOMETRY = "spatial:element_geometry"


def collection_of(path: Path) -> Path | None:
    """The collection that a file is, or of which it is one channel."""
    if path.suffix == SUFFIX:
        return path
    meta = path.with_suffix(".sigmf-meta") if path.suffix == ".sigmf-data" else path
    if meta.suffix != ".sigmf-meta":
        return None
    # Whatever is wrong with these files is named when they are read in earnest.
    with suppress(ValueError, KeyError, TypeError, AttributeError, RecursionError):
        collections = sorted(path.parent.glob(f"[!.]*{SUFFIX}"))
        overall = json.loads(read_text(meta, MAX_META_BYTES))["global"] if collections else {}
        if overall.get("core:num_channels", 1) == 1 and "hil:schedules" not in overall:
            named = [own for own in collections if own.stem == overall.get("core:collection")]
            return next((own for own in named + collections if meta in members_of(own)), None)
    return None


def members_of(collection: Path) -> list[Path]:
    content = json.loads(read_text(collection, MAX_META_BYTES))
    try:
        streams = content["collection"]["core:streams"]
        names = [own["name"] if isinstance(own, dict) else own[0] for own in streams]
        stems = [PurePosixPath(name).name.removesuffix(".sigmf-meta") for name in names]
    except (LookupError, TypeError) as error:
        raise InputError(
            f"{collection}: needs collection.core:streams, each with a name"
        ) from error
    if not 0 < len(set(stems)) == len(stems) <= MAX_RECEIVERS:
        raise InputError(f"{collection}: must name from 1 to {MAX_RECEIVERS} streams, each once")
    return [collection.with_name(f"{stem}.sigmf-meta") for stem in stems]


def stated_geometry(collection: Path) -> dict[str, Any]:
    """The key for the elements' positions, where the collection itself holds it."""
    content = json.loads(read_text(collection, MAX_META_BYTES))["collection"]
    return {_GEOMETRY: content[_GEOMETRY]} if _GEOMETRY in content else {}


def joined(path: Path, parts: Sequence[Dataset]) -> Dataset:
    """In the order of `spatial:channel_index` where that tells them apart, and else as listed."""
    if len(parts) == 1:
        return parts[0]
    indices = [metadata["global"].get("spatial:channel_index") for metadata, _ in parts]
    if None not in indices and len(set(indices)) > 1:
        parts = [parts[n] for n in np.argsort(indices).tolist()]
        firsts = np.cumsum([0, *(len(samples) for _, samples in parts[:-1])])
        if (np.sort(indices) - min(indices)).tolist() != firsts.tolist():
            raise InputError(f"{path}: its members' spatial:channel_index has gaps or repeats")
    metadatas = [metadata for metadata, _ in parts]
    if len({json.dumps(_timing(metadata)) for metadata in metadatas}) > 1:
        raise InputError(
            f"{path}: its members differ in sample rate, frequency or segments, so they were not "
            "sampled together"
        )
    length = min(samples.shape[1] for _, samples in parts)
    samples = np.vstack([own[:, :length] for _, own in parts])
    first = metadatas[0]
    for holders in zip(*([m["global"], *m["captures"]] for m in metadatas), strict=True):
        # A member states either every element's position, or only its own.
        if len(holders[0].get(_GEOMETRY, ())) < len(samples):
            holders[0][_GEOMETRY] = [point for own in holders for point in own.get(_GEOMETRY, ())]
        if len({own.get("spatial:phase_offset", 0) for own in holders}) > 1:
            holders[0]["hil:flags"] = ["receivers_unaligned"]
    first["global"]["core:num_channels"] = len(samples)
    return first, samples


def _timing(metadata: dict[str, Any]) -> list[object]:
    keys = ("core:sample_start", "core:frequency")
    segments = [[capture.get(key) for key in keys] for capture in metadata["captures"]]
    return [metadata["global"].get("core:sample_rate"), segments]
