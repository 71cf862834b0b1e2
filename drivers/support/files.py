"""Reading text as people save it, and writing files so that a crash loses nothing."""

import codecs
import logging
import os
import uuid
from contextlib import suppress
from pathlib import Path

from drivers.support.errors import InputError

_LOG = logging.getLogger("hil")
# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def require_readable(path: Path, max_bytes: int) -> None:
    """Refuse what is missing, too large, or a pipe that could block for ever."""
    try:
        size = path.stat().st_size
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read: {cause}. Check the path.") from error
    if not path.is_file():
        raise InputError(f"{path}: is not a regular file")
    if size > max_bytes:
        raise InputError(f"{path}: {size:,} bytes is over the limit of {max_bytes:,}")


def read_text(path: Path, max_bytes: int) -> str:
    """The file's text with LF line ends, whatever encoding an editor gave it."""
    require_readable(path, max_bytes)
    try:
        text = _decode(path, path.read_bytes())
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    except UnicodeError as error:
        raise InputError(f"{path}: the text is damaged ({error}). Save it as UTF-8.") from error
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    if "\x00" in text:
        raise InputError(f"{path}: is not a text file. Save it as UTF-8 text (a table as CSV).")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _decode(path: Path, raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    head = raw[:256]
    even_zeros, odd_zeros = head[::2].count(0), head[1::2].count(0)
    if abs(even_zeros - odd_zeros) > len(head) // 4:
        return raw.decode("utf-16-le" if odd_zeros > even_zeros else "utf-16-be")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        # Keys and numbers are ASCII, and the Windows code pages agree on dashes and quotes.
        text = raw.decode("cp1252", errors="replace")
        if any(letter.isalpha() and not letter.isascii() for letter in text):
            _LOG.warning(
                "warning: %s is not UTF-8, so its encoding is taken to be Western (cp1252). If its "
                "letters come out wrong, save it as UTF-8.",
                path,
            )
        return text


def write_failure(path: Path, error: OSError) -> InputError:
    return InputError(
        f"{path}: cannot be written: {error.strerror or error}. Free space or choose another place."
    )


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise write_failure(path, error) from error


def write_new(path: Path, content: bytes) -> None:
    """Create a file that must not exist yet. A failed write leaves nothing behind."""
    with path.open("xb", buffering=0) as file:
        try:
            remaining = memoryview(content)
            while remaining:
                remaining = remaining[file.write(remaining) :]
            os.fsync(file.fileno())
        except BaseException:
            path.unlink()
            raise


def write_atomically(path: Path, content: str | bytes) -> None:
    """Readers see the old file or the whole new one."""
    make_folder(path.parent)
    scratch = path.parent / f".{uuid.uuid4().hex}.partial"
    try:
        write_new(
            scratch, content.encode(errors="replace") if isinstance(content, str) else content
        )
        scratch.replace(path)
    except OSError as error:
        raise write_failure(path, error) from error
    finally:
        with suppress(OSError):
            scratch.unlink()
