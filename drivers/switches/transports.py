"""Ways to reach a switch. Each opens the one device that its port names, and never lists others."""

import importlib
import re
import socket
from contextlib import suppress
from types import ModuleType
from typing import Any, Protocol

import serial

from drivers.switches.settings import SwitchSettings

# pyserial's own timeouts restart with every byte, and changing one reconfigures the port. So it
# polls at a fixed pace, and the line keeps the deadline.
_POLL_S = 0.01
_MOST_AT_ONCE = 4096
_PARITIES = {"none": "N", "even": "E", "odd": "O"}
_TELNET_PORT = 23
_TELNET_OPTION = re.compile(rb"\xff([\xfb-\xfe])(.)", re.DOTALL)
_TELNET_REFUSALS = {b"\xfd": b"\xfc", b"\xfb": b"\xfe"}  # DO gets WONT, and WILL gets DONT
MINI_CIRCUITS_IDS = (0x20CE, 0x0022)
UDEV_RULE = 'ATTRS{idVendor}=="20ce", ATTRS{idProduct}=="0022", MODE="0660", GROUP="plugdev"'
REPORT_BYTES = 64
SCPI_REPORT = b"*"  # the first byte of a report that carries a text command


class Transport(Protocol):
    """One that is `asked` gives only answers to questions, and must not be read at other times."""

    asked: bool

    def open(self) -> None: ...
    def close(self) -> None: ...
    def write(self, data: bytes) -> None: ...

    def read(self, wait: bool) -> bytes:
        """All that has arrived. With `wait`, it may block for up to the switch's timeout."""


def transport_for(settings: SwitchSettings) -> Transport:
    port = str(settings.port)
    if settings.transport == "visa":
        return VisaTransport(settings, port.removeprefix("visa:"))
    if settings.transport == "hid":
        return HidTransport(settings, port.removeprefix("hid:"))
    if settings.transport == "telnet":
        address = port.removeprefix("telnet://")
        has_port = re.search(r":\d+$", address)
        return TelnetTransport(
            settings, f"socket://{address}{'' if has_port else f':{_TELNET_PORT}'}"
        )
    return SerialTransport(settings, port)


class SerialTransport:
    asked = False

    def __init__(self, settings: SwitchSettings, url: str) -> None:
        self._settings, self._url = settings, url
        self._port: Any = None

    def open(self) -> None:
        settings, url = self._settings, self._url
        self._port = serial.serial_for_url(
            url,
            do_not_open=True,
            baudrate=settings.line_baud,
            bytesize=settings.data_bits,
            parity=_PARITIES[settings.parity],
            stopbits=settings.stop_bits,
            xonxoff=settings.xonxoff,
            rtscts=settings.rtscts,
            dsrdtr=settings.dsrdtr,
            timeout=_POLL_S,
            write_timeout=None if url.startswith("rfc2217") else settings.timeout_s,
            exclusive=None if "://" in url else True,
        )
        # Before opening, since raising DTR is what resets many boards.
        self._port.dtr, self._port.rts = settings.dtr, settings.rts
        self._port.open()
        # Else an FTDI adapter holds each reply for 16 ms. Other ports have no such setting.
        with suppress(AttributeError, ValueError, OSError, NotImplementedError):
            self._port.set_low_latency_mode(True)
        if (connection := getattr(self._port, "_socket", None)) is not None:
            # Else a command that follows another waits 40 ms for an acknowledgement.
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def close(self) -> None:
        port, self._port = self._port, None
        if port is not None:
            with suppress(Exception):
                port.close()

    def write(self, data: bytes) -> None:
        self._port.write(data)

    def read(self, wait: bool) -> bytes:
        data: bytes = self._port.read(1) if wait else b""
        # A socket's `in_waiting` is only 0 or 1, however much is there.
        while len(data) < _MOST_AT_ONCE and (waiting := self._port.in_waiting):
            data += self._port.read(waiting)
        return data


class TelnetTransport(SerialTransport):
    def read(self, wait: bool) -> bytes:
        data = super().read(wait)
        for verb, option in _TELNET_OPTION.findall(data):
            if verb in _TELNET_REFUSALS:
                self.write(b"\xff" + _TELNET_REFUSALS[verb] + option)
        return _TELNET_OPTION.sub(b"", data)


class VisaTransport:
    """USBTMC, GPIB or LAN. Reading when nothing was asked is an error on the first two."""

    asked = True

    def __init__(self, settings: SwitchSettings, resource: str) -> None:
        self._settings, self._name = settings, resource
        self._resource: Any = None

    def open(self) -> None:
        timeout_ms = round(1e3 * self._settings.timeout_s)
        manager = _extra("pyvisa", "visa").ResourceManager(self._settings.visa_library)
        self._resource = manager.open_resource(
            self._name, open_timeout=timeout_ms, timeout=timeout_ms, read_termination="\n"
        )
        if self._name.upper().startswith("ASRL"):
            self._resource.baud_rate = self._settings.line_baud
        if not self._name.upper().endswith("SOCKET"):
            try:
                self._resource.clear()  # drops a reply that an earlier program left unread
            except Exception as error:  # pyvisa-py has none for serial and USB
                if getattr(error, "abbreviation", "") != "VI_ERROR_NSUP_OPER":
                    raise

    def close(self) -> None:
        resource, self._resource = self._resource, None
        if resource is not None:
            with suppress(Exception):
                resource.close()

    def write(self, data: bytes) -> None:
        self._resource.write_raw(data)

    def read(self, wait: bool) -> bytes:
        try:
            return bytes(self._resource.read_raw()).rstrip() + b"\n" if wait else b""
        except Exception as error:
            if getattr(error, "abbreviation", "") == "VI_ERROR_TMO":
                return b""
            raise


class HidTransport:
    """Mini-Circuits' USB reports: a code, the command, and zeros. A reply's text ends in 0 or 255.

    The address is a serial number or a device's path. The emulator, which has no USB, gives a
    socket that carries the same reports.
    """

    asked = False

    def __init__(self, settings: SwitchSettings, address: str) -> None:
        self._address = address
        self._socket = (
            SerialTransport(settings, address) if address.startswith("socket://") else None
        )
        self._device: Any = None
        self._pending = b""

    def open(self) -> None:
        self._pending = b""
        if self._socket is not None:
            self._socket.open()
            return
        # On Linux hidapi's `hid` goes through libusb, and only its `hidraw` knows the kernel's
        # nodes.
        device = _extra("hidraw" if self._address.startswith("/dev/") else "hid", "hid").device()
        try:
            if self._address.isalnum():
                device.open(*MINI_CIRCUITS_IDS, self._address)
            else:
                device.open_path(self._address.encode())
        except OSError as error:
            raise OSError(f"{error}; on Linux it needs the udev rule {UDEV_RULE}") from error
        self._device = device
        device.set_nonblocking(True)

    def close(self) -> None:
        device, self._device = self._device or self._socket, None
        if device is not None:
            with suppress(Exception):
                device.close()

    def write(self, data: bytes) -> None:
        for command in data.splitlines():
            report = (SCPI_REPORT + command).ljust(REPORT_BYTES, b"\0")
            if len(report) > REPORT_BYTES:
                raise ValueError(f"{command!r} is too long for a USB report")
            if self._socket is not None:
                self._socket.write(report)
            elif self._device.write(b"\0" + report) < 0:  # hidapi wants the report's number first
                raise OSError("the USB write failed")

    def read(self, wait: bool) -> bytes:
        if self._socket is not None:
            self._pending += self._socket.read(wait)
        else:
            self._pending += bytes(self._device.read(REPORT_BYTES, round(1e3 * _POLL_S) * wait))
        lines = b""
        while len(self._pending) >= REPORT_BYTES:
            report, self._pending = self._pending[1:REPORT_BYTES], self._pending[REPORT_BYTES:]
            lines += re.split(rb"[\x00\xff]", report)[0] + b"\n"
        return lines


def _extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise OSError(f"it needs hil's `{extra}` extra: pip install '.[{extra}]'") from error
