"""A serial line with deadlines, framing, and a way back into step."""

import re
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import serial

from drivers.support.errors import HardwareError
from drivers.switches.settings import SwitchSettings

LINE_END = re.compile(rb"[\r\n]")
# pyserial's own timeouts restart with every byte, and changing one reconfigures the port. So it
# polls at a fixed pace, and the deadline is kept here.
_POLL_S = 0.01
_QUIET_S = 0.05
_LONGEST_REPLY = 1 << 16
_SYNC_TRIES = 3


class Line:
    def __init__(self, settings: SwitchSettings) -> None:
        self.timeout_s = settings.timeout_s
        self._settings = settings
        self._port: Any = None
        self._received = b""

    def fault(
        self, problem: str, remedy: str = "Check its power, its cable and its baud rate."
    ) -> HardwareError:
        return HardwareError(
            f"switch {self._settings.driver} on {self._settings.port}: {problem}. {remedy}"
        )

    def unexpected(self, command: str, reply: str) -> HardwareError:
        return self.fault(f"it answered {command!r} with {reply[:80]!r}")

    def refused(self, error: str) -> HardwareError:
        return self.fault(
            f"it reports the error {error[:80]!r}", "Check the wiring table's channels."
        )

    def open(self) -> None:
        settings, url = self._settings, str(self._settings.port)
        self._received = b""
        with self._io(
            "it cannot be opened",
            "Check the port's name and permissions, and that no other program has it.",
        ):
            self._port = serial.serial_for_url(
                url,
                baudrate=settings.line_baud,
                xonxoff=settings.xonxoff,
                timeout=_POLL_S,
                write_timeout=None if url.startswith("rfc2217") else self.timeout_s,
                exclusive=None if "://" in url else True,
            )
            if (connection := getattr(self._port, "_socket", None)) is not None:
                # Else a command that follows another waits 40 ms for an acknowledgement.
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def close(self) -> None:
        port, self._port = self._port, None
        if port is not None:
            with suppress(Exception):
                port.close()

    def send(self, command: str) -> None:
        with self._io("the connection was lost"):
            self._port.write(command.encode("ascii") + self._settings.line_end)

    def query(self, command: str, reply: str, end: re.Pattern[bytes] = LINE_END) -> re.Match[str]:
        """Send a command whose reply must match a pattern in full."""
        answer = self.exchange(command, end)
        match = re.fullmatch(reply, answer)
        if match is None:
            raise self.unexpected(command, answer)
        return match

    def exchange(self, command: str, end: re.Pattern[bytes] = LINE_END) -> str:
        self._receive(wait=False)
        if stray := self._received.strip():
            # Taken for this command's reply, it would shift every later reply by one.
            raise self.fault(f"it sent {stray[:80]!r} unasked")
        self.send(command)
        answer = self.read(time.monotonic() + self.timeout_s, end)
        if answer is None:
            part = f", only {self._received[:80]!r}" if self._received.strip() else ""
            raise self.fault(f"no reply to {command!r} came within {self.timeout_s:g} s{part}")
        return answer

    def read(self, deadline: float, end: re.Pattern[bytes] = LINE_END) -> str | None:
        """The next frame that is not blank, without line ends; None at the deadline."""
        while True:
            while match := end.search(self._received):
                frame, self._received = (
                    self._received[: match.start()],
                    self._received[match.end() :],
                )
                if frame := LINE_END.sub(b"", frame).strip():
                    return frame.decode("ascii", "replace")
            if time.monotonic() >= deadline:
                return None
            self._receive(wait=True)

    def synchronise(self, probe: str, reply: str, end: re.Pattern[bytes] = LINE_END) -> None:
        """Skip greetings and late replies until the answer to a harmless question has come.

        The first probe may be lost on the tail of an earlier half-sent command, so it is repeated.
        """
        heard = ""
        for _ in range(_SYNC_TRIES):
            self.send(probe)
            deadline = time.monotonic() + self.timeout_s
            while (answer := self.read(deadline, end)) is not None:
                if re.search(reply, answer):
                    self.discard_until_quiet()
                    return
                heard = answer
            heard, self._received = heard or self._received.decode("ascii", "replace"), b""
        raise self.unexpected(probe, heard) if heard else self.fault(f"no reply to {probe!r} came")

    def discard_until_quiet(self) -> None:
        deadline = time.monotonic() + self.timeout_s + _QUIET_S
        quiet_from = time.monotonic()
        while time.monotonic() - quiet_from < _QUIET_S:
            if time.monotonic() > deadline:
                raise self.fault("it keeps sending unasked")
            self._received = b""
            self._receive(wait=True)
            if self._received:
                quiet_from = time.monotonic()

    def _receive(self, wait: bool) -> None:
        with self._io("the connection was lost"):
            if waiting := max(self._port.in_waiting, wait):
                self._received += self._port.read(waiting)
        if len(self._received) > _LONGEST_REPLY:
            raise self.fault("it sends without ever ending a reply")

    @contextmanager
    def _io(self, problem: str, remedy: str = "Check its power and its cable.") -> Iterator[None]:
        try:
            yield
        except Exception as error:  # an unplugged port also raises termios.error, no OSError
            raise self.fault(f"{problem} ({error})", remedy) from error
