"""Serve an emulated switch on a pseudo-terminal or a loopback socket."""

import os
import re
import select
import socket
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

from drivers.emulators.faults import SWITCH_FAULTS, Faults
from drivers.emulators.loopback import HOST, LoopbackServer
from drivers.emulators.switch import EmulatedSwitch

_POLL_S = 0.005
_LONGEST_COMMAND = 4096


class SwitchPort:
    """`port` is what the rig file needs. A late reply comes after `late_s`."""

    def __init__(
        self, switch: EmulatedSwitch, faults: Faults, late_s: float, over_socket: bool
    ) -> None:
        self.switch = switch
        self._faults = faults
        self._late_s = late_s
        self._stopping = threading.Event()
        self._server = self._thread = None
        if over_socket:
            self._server = LoopbackServer(self._serve_socket)
            self.port = f"socket://{HOST}:{self._server.port}"
        else:
            # A link keeps its name when the terminal behind it is unplugged and replaced.
            self._link = Path(tempfile.mkdtemp(prefix="hil-")) / "switch"
            self.port = str(self._link)
            self._thread = threading.Thread(
                target=self._serve_pty, args=(self._plug_in(),), daemon=True
            )
            self._thread.start()

    def close(self) -> None:
        self._stopping.set()
        if self._server is not None:
            self._server.close()
        if self._thread is not None:
            self._thread.join(timeout=5.0)
            self._link.unlink(missing_ok=True)
            self._link.parent.rmdir()

    def _plug_in(self) -> int:
        import tty  # POSIX only

        master, slave = os.openpty()
        tty.setraw(slave)
        fresh = self._link.with_name("fresh")
        fresh.symlink_to(os.ttyname(slave))
        fresh.replace(self._link)
        os.close(slave)
        return master

    def _serve_pty(self, master: int) -> None:
        while not self._stopping.wait(_POLL_S):
            watch = select.poll()
            watch.register(master, select.POLLHUP)
            if watch.poll(0):
                continue  # nobody has the port open
            with suppress(OSError):
                if not self._converse(master):
                    master, unplugged = self._plug_in(), master
                    os.close(unplugged)
        os.close(master)

    def _serve_socket(self, client: socket.socket) -> None:
        self._converse(client.fileno())

    def _converse(self, descriptor: int) -> bool:
        """Until the client leaves; False if the device is unplugged first."""
        if delay_s := self.switch.boot_delay_s:
            self._stopping.wait(delay_s)
            if select.select([descriptor], [], [], 0)[0]:
                os.read(descriptor, _LONGEST_COMMAND)  # a board that is starting hears nothing
        if greeting := self.switch.greeting():
            time.sleep(2 * _POLL_S)  # pyserial clears its input just after opening
            os.write(descriptor, greeting.encode())
        pending = b""
        while not self._stopping.is_set():
            if not select.select([descriptor], [], [], 10 * _POLL_S)[0]:
                continue
            if not (received := os.read(descriptor, _LONGEST_COMMAND)):
                break
            *commands, pending = re.split(rb"[\r\n]", pending[-_LONGEST_COMMAND:] + received)
            for command in filter(None, commands):
                reply = self.switch.answer(command.decode("ascii", "replace").strip()).encode()
                fault = self._faults.draw(SWITCH_FAULTS) if reply else None
                if fault == "switch_unplug":
                    return False
                os.write(descriptor, self._spoilt(reply, fault))
        return True

    def _spoilt(self, reply: bytes, fault: str | None) -> bytes:
        if fault == "switch_late":
            self._stopping.wait(self._late_s)
        if fault == "switch_garbled":
            return bytes(byte if byte in b"\r\n>" else byte ^ 0x95 for byte in reply)
        if fault == "switch_partial":
            return reply[: max(1, len(reply.rstrip(b"\r\n>")) // 2)]
        return b"" if fault == "switch_silent" else reply
