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
from drivers.emulators.firmware import Firmware
from drivers.emulators.loopback import HOST, LoopbackServer
from drivers.emulators.pace import USB_SERIAL_S, Traffic, wait_until
from drivers.switches.settings import SwitchSettings
from drivers.switches.transports import REPORT_BYTES, SCPI_REPORT

_POLL_S = 0.005
_LONGEST_COMMAND = 4096
_BOOTED_SHARE, _LATE_SHARE = 0.8, 1.5  # of the rig's boot delay, and of its timeout
_FRAMING = " \r\n\0"
_TELNET_OFFER = b"\xff\xfb\x01"  # WILL ECHO
_ADDRESSES = {
    "serial": "socket://{}:{}",
    "telnet": "telnet://{}:{}",
    "hid": "hid:socket://{}:{}",
    "visa": "visa:TCPIP::{}::{}::SOCKET",
}


class SwitchPort:
    """`port` is for the rig file. When `paced`, bytes take their time on USB and the line."""

    def __init__(
        self,
        firmware: Firmware,
        settings: SwitchSettings,
        faults: Faults,
        over_socket: bool,
        paced: bool = False,
    ) -> None:
        self.firmware = firmware
        self.traffic = Traffic()
        self._settings = settings
        self._faults = faults
        self._byte_s = settings.byte_s * paced
        self._usb_s = USB_SERIAL_S * bool(self._byte_s)
        self._stopping = threading.Event()
        self._server = self._thread = None
        if over_socket or settings.transport != "serial":
            self._server = LoopbackServer(self._serve_socket)
            self.port = _ADDRESSES[settings.transport].format(HOST, self._server.port)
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
        words, transport = self._settings.template, self._settings.transport
        if delay_s := _BOOTED_SHARE * words.boot_delay_s if words else 0.0:
            self._stopping.wait(delay_s)
            if select.select([descriptor], [], [], 0)[0]:
                os.read(descriptor, _LONGEST_COMMAND)  # a board that is starting hears nothing
        if self.firmware.greeting and transport != "hid":
            time.sleep(2 * _POLL_S)  # pyserial clears its input just after opening
            os.write(
                descriptor,
                _TELNET_OFFER * (transport == "telnet") + self.firmware.greeting.encode(),
            )
        pending = b""
        while not self._stopping.is_set():
            if not select.select([descriptor], [], [], 10 * _POLL_S)[0]:
                continue
            if not (received := os.read(descriptor, _LONGEST_COMMAND)):
                break
            commands, pending = self._split(pending[-_LONGEST_COMMAND:] + received)
            self.traffic.bytes += len(received)
            heard = sent = time.monotonic() + self._usb_s
            replied = False
            for command in commands:
                wait_until(heard := heard + len(command) * self._byte_s)
                text = command.decode("ascii", "ignore").strip(_FRAMING)
                if not text or not (reply := self.firmware.answer(text, replied).encode()):
                    continue
                if (fault := self._faults.draw(SWITCH_FAULTS)) == "switch_unplug":
                    return False
                if (reply := self._spoilt(reply, fault)) and transport == "hid":
                    reply = (SCPI_REPORT + reply.strip()).ljust(REPORT_BYTES, b"\0")
                self.traffic.exchanges += not replied
                self.traffic.bytes += len(reply)
                replied = True
                sent = max(sent, heard) + len(reply) * self._byte_s
                wait_until(sent + self._usb_s)
                os.write(descriptor, reply)
        return True

    def _split(self, data: bytes) -> tuple[list[bytes], bytes]:
        """Whole commands, and what is left over."""
        if self._settings.transport == "hid":
            whole = len(data) // REPORT_BYTES * REPORT_BYTES
            return [data[n + 1 : n + REPORT_BYTES] for n in range(0, whole, REPORT_BYTES)], data[
                whole:
            ]
        *commands, rest = re.split(rb"(?<=[\r\n])", re.sub(rb"(?s)\xff[\xfb-\xfe].", b"", data))
        return commands, rest

    def _spoilt(self, reply: bytes, fault: str | None) -> bytes:
        if fault == "switch_late":
            self._stopping.wait(_LATE_SHARE * self._settings.timeout_s)
        if fault == "switch_garbled":
            return bytes(byte if byte in b"\r\n>" else byte ^ 0x95 for byte in reply)
        if fault == "switch_partial":
            return reply[: max(1, len(reply.rstrip(b"\r\n>")) // 2)]
        return b"" if fault == "switch_silent" else reply
