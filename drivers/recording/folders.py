"""Which recordings a list of files and folders stands for."""

import glob
from collections.abc import Sequence
from pathlib import Path

from drivers.recording import kraken
from drivers.recording.archives import is_archive
from drivers.recording.collection import SUFFIX, collection_of
from drivers.support.errors import InputError

_PARTS = (".sigmf-meta", ".sigmf-data", SUFFIX)


def recordings_in(paths: Sequence[Path]) -> list[Path]:
    """Each once, in order. Among recordings, other files are passed over."""
    found: dict[Path, Path] = {}
    for path in paths:
        files = sorted(path.glob("[!.]*")) if path.is_dir() else [path]
        for file in files:
            if _is_recording(file) or not file.exists():
                meta = file.with_suffix(".sigmf-meta") if file.suffix == ".sigmf-data" else file
                # A recording that a kill cut short has samples and no metadata.
                if meta.exists() or not file.exists() or len(files) == len(paths) == 1:
                    whole = collection_of(meta) or meta
                    found.setdefault(whole.resolve(), whole)
    if not found and paths[0].is_dir():
        raise InputError(f"{paths[0]}: holds no SigMF recording and no .iqf frame")
    return list(found.values()) or list(paths[:1])


def _is_recording(path: Path) -> bool:
    return path.suffix in _PARTS or path.suffix.lower() == kraken.SUFFIX or is_archive(path)


def matching(folder: Path, pattern: str) -> list[str]:
    """What a file, a folder or a shell pattern names, as seen from `folder`."""
    pattern = pattern.replace("\\", "/")
    if (folder / pattern).is_dir():
        pattern = f"{glob.escape(pattern)}/*"
    elif (folder / pattern).is_file():
        pattern = glob.escape(pattern)
    return sorted(glob.glob(pattern, root_dir=folder))
