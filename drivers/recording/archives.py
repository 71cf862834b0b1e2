"""SigMF archives, unpacked within limits."""

import shutil
import tarfile
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

from drivers.support.errors import InputError
from drivers.support.files import require_readable

MAX_DATA_BYTES = 2 << 30
MAX_META_BYTES = 64 << 20
_SUFFIXES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_MOST_MEMBERS = 1000
_MOST_PADDING_BYTES = 1 << 20


def is_archive(path: Path) -> bool:
    return path.name.lower().endswith(_SUFFIXES)


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """A temporary folder with its plain files side by side, whatever folders it names."""
    require_readable(path, MAX_DATA_BYTES)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        total = 0
        for count, (name, size, opened) in enumerate(_members(path)):
            member, total = PurePosixPath(name.replace("\\", "/")), total + size
            limit = MAX_META_BYTES if name.endswith(".sigmf-meta") else MAX_DATA_BYTES
            if size > limit or total > MAX_DATA_BYTES or count >= _MOST_MEMBERS:
                raise InputError(
                    f"{path}: unpacks to over the limit of {limit:,} bytes or {_MOST_MEMBERS} files"
                )
            # macOS adds a hidden twin for each file.
            if opened is None or member.name.startswith("._") or ".sigmf-" not in member.name:
                continue
            if (target := Path(folder, member.name)).exists():
                raise InputError(f"{path}: holds two files named {member.name}. Unpack it.")
            with opened() as source, target.open("xb") as copy:
                shutil.copyfileobj(source, copy)
        try:
            yield Path(folder)
        except InputError as error:
            raise InputError(str(error).replace(folder, str(path))) from error


def _members(path: Path) -> Iterator[tuple[str, int, Callable[[], Any] | None]]:
    """Each name and size, and how to open it if it is a plain file."""
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as bundle:
            for entry in bundle.infolist():
                opened = None if entry.is_dir() else partial(bundle.open, entry)
                yield entry.filename, entry.file_size, opened
    else:
        with tarfile.open(path) as archive:
            for member in archive:
                extracted = partial(archive.extractfile, member) if member.isfile() else None
                yield member.name, member.size, extracted
            if archive.fileobj is not None:
                archive.fileobj.read(_MOST_PADDING_BYTES)  # a compressed stream's checksum is last
