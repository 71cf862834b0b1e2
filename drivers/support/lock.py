"""Keep a second process off a rig's devices."""

import hashlib
import os
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from filelock import FileLock, Timeout

from drivers.support.errors import HardwareError


class RigLock:
    """One lock per device, so two rig files that share a radio or a switch also exclude each other.

    The operating system releases it when the process dies, however that happens.
    """

    def __init__(self, addresses: Sequence[str]) -> None:
        self._addresses = addresses
        self._held = ExitStack()

    def open(self) -> None:
        with ExitStack() as held:
            for address in self._addresses:
                lock = FileLock(_lock_file(address), timeout=0, mode=0o666, thread_local=False)
                try:
                    held.enter_context(lock)
                except Timeout as error:
                    raise HardwareError(
                        f"{address} is in use by another hil process. Wait for it or stop it."
                    ) from error
                except OSError as error:
                    raise HardwareError(
                        f"{address} cannot be locked: {error}. Remove that file."
                    ) from error
            self._held = held.pop_all()

    def close(self) -> None:
        self._held.close()


def _lock_file(address: str) -> Path:
    # Links stay unresolved: after a replug, the terminal behind one may go to another device.
    # The same port under another name is kept out by its exclusive opening.
    if os.path.exists(address):
        address = os.path.abspath(address)
    address = address.lower().replace("localhost", "127.0.0.1").removesuffix(":30431")
    return (
        Path(tempfile.gettempdir())
        / f"hil-{hashlib.sha256(address.encode()).hexdigest()[:16]}.lock"
    )
