"""Results kept on disk under a digest of what they were computed from."""

import hashlib
import json
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from platformdirs import user_cache_path

from drivers.support.errors import InputError
from drivers.support.files import read_text, write_atomically
from hil import __version__

_MAX_BYTES = 256 << 20


def digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def cached(inputs: object, compute: Callable[[], Any]) -> Any:
    """A damaged entry is computed again, and a cache that cannot be written is done without."""
    key = digest([__version__, inputs])
    path = Path(os.environ.get("HIL_CACHE_DIR") or user_cache_path("hil")) / f"{key[:32]}.json"
    with suppress(ValueError, KeyError, TypeError, RecursionError):
        entry = json.loads(read_text(path, _MAX_BYTES))
        if entry["check"] == digest([key, entry["value"]]):
            return entry["value"]
    value = compute()
    with suppress(InputError):
        write_atomically(path, json.dumps({"check": digest([key, value]), "value": value}))
    return value
