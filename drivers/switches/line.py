"""A line to a switch, with deadlines, framing, and a way back into step."""

import re
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from drivers.support.errors import HardwareError
from drivers.support.trace import TRACE
from drivers.switches.settings import SwitchSettings
from drivers.switches.transports import transport_for

LINE_END = re.compile(rb"[\r\n]")
QUIET_S = 0.05  # longer than any gap within a reply, a USB adapter's 16 ms included
_LONGEST_REPLY = 1 << 16
_SYNC_TRIES = 3


class Line:
    def __init__(self, settings: SwitchSettings) -> None:
        self.timeout_s = settings.timeout_s
        self._settings = settings
        self._title = settings.title
        self._transport = transport_for(settings)
        self._received = b""
        self._sent_at = 0.0  # when the last byte written will have left
        self._is_pipelined = False

    def fault(
        self, problem: str, remedy: str = "Check its power, its cable and its baud rate."
    ) -> HardwareError:
        return HardwareError(f"{self._title}: {problem}. {remedy}")

    def silent(self, command: str) -> HardwareError:
        part = f", only {self._received[:80]!r}" if self._received.strip() else ""
        return self.fault(f"no reply to {command!r} came within {self.timeout_s:g} s{part}")

    def unexpected(self, command: str, reply: str) -> HardwareError:
        return self.fault(f"it answered {command!r} with {reply[:80]!r}")

    def refused(self, error: str) -> HardwareError:
        return self.fault(
            f"it reports the error {error[:80]!r}", "Check the wiring table's channels."
        )

    def open(self) -> None:
        self._received, self._is_pipelined = b"", False
        TRACE.debug("%s > open", self._title)
        with self._io(
            "it cannot be opened",
            "Check the port's name and permissions, and that no other program has it.",
        ):
            self._transport.open()

    def close(self) -> None:
        self._transport.close()

    def send(self, *commands: str) -> None:
        data = b"".join(command.encode("ascii") + self._settings.line_end for command in commands)
        self._sent_at = max(self._sent_at, time.monotonic()) + len(data) * self._settings.byte_s
        TRACE.debug("%s > %r", self._title, data)
        with self._io("the connection was lost"):
            self._transport.write(data)

    def note_reply(self) -> None:
        self._sent_at = 0.0

    def wait_until_sent(self) -> None:
        """A write returns long before the device has heard it, unless a reply has come since."""
        time.sleep(max(0.0, self._sent_at - time.monotonic()))

    def query(self, command: str, reply: str, end: re.Pattern[bytes] = LINE_END) -> re.Match[str]:
        """Send a command whose reply must match a pattern in full."""
        return self.queries([(command, reply)], end)[0]

    def queries(
        self,
        steps: Sequence[tuple[str, str]],
        end: re.Pattern[bytes] = LINE_END,
        error: str | None = None,
    ) -> list[re.Match[str]]:
        """Several, all sent before any reply is awaited if the device has been seen to cope."""
        matches = []
        for batch in [steps] if self._is_pipelined and steps else [[step] for step in steps]:
            self.ask(*(command for command, _ in batch))
            matches += [self.answer(command, reply, end, error) for command, reply in batch]
        self.note_reply()
        return matches

    def ask(self, *commands: str) -> None:
        self._receive(wait=False)
        if stray := self._received.strip():
            # Taken for this command's reply, it would shift every later reply by one.
            raise self.fault(f"it sent {stray[:80]!r} unasked")
        self.send(*commands)

    def answer(
        self, command: str, reply: str, end: re.Pattern[bytes] = LINE_END, error: str | None = None
    ) -> re.Match[str]:
        if (answer := self.read(time.monotonic() + self.timeout_s, end)) is None:
            raise self.silent(command)
        if error is not None and re.search(error, answer):
            raise self.refused(answer)
        if (match := re.fullmatch(reply, answer)) is None:
            raise self.unexpected(command, answer)
        return match

    def try_pipelining(
        self, harmless: Sequence[tuple[str, str]], end: re.Pattern[bytes] = LINE_END
    ) -> bool:
        self._is_pipelined = True
        try:
            self.queries(harmless, end)
        except HardwareError:
            self._is_pipelined = False
            self.synchronise(*harmless[0], end)
        return self._is_pipelined

    def read(self, deadline: float, end: re.Pattern[bytes] = LINE_END) -> str | None:
        """The next frame that is not blank, without line ends; None at the deadline."""
        self._receive(wait=False)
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

    def synchronise(
        self, probe: str, reply: str | Callable[[str], bool], end: re.Pattern[bytes] = LINE_END
    ) -> None:
        """Skip greetings and late replies until the answer to a harmless question has come.

        The first probe may be lost on the tail of an earlier half-sent command, so it is repeated.
        """
        heard = ""
        for _ in range(_SYNC_TRIES):
            self.send(probe)
            deadline = time.monotonic() + self.timeout_s
            while (answer := self.read(deadline, end)) is not None:
                if re.search(reply, answer) if isinstance(reply, str) else reply(answer):
                    self.discard_until_quiet()
                    return
                heard = answer
            heard, self._received = heard or self._received.decode("ascii", "replace"), b""
        raise self.unexpected(probe, heard) if heard else self.fault(f"no reply to {probe!r} came")

    def discard_until_quiet(self) -> None:
        if self._transport.asked:
            self._received = b""
            return
        deadline = time.monotonic() + self.timeout_s + QUIET_S
        quiet_from = time.monotonic()
        while time.monotonic() - quiet_from < QUIET_S:
            if time.monotonic() > deadline:
                raise self.fault("it keeps sending unasked")
            self._received = b""
            self._receive(wait=True)
            if self._received:
                quiet_from = time.monotonic()

    def _receive(self, wait: bool) -> None:
        with self._io("the connection was lost"):
            if data := self._transport.read(wait):
                TRACE.debug("%s < %r", self._title, data)
        self._received += data
        if len(self._received) > _LONGEST_REPLY:
            raise self.fault("it sends without ever ending a reply")

    @contextmanager
    def _io(self, problem: str, remedy: str = "Check its power and its cable.") -> Iterator[None]:
        try:
            yield
        except Exception as error:  # an unplugged port also raises termios.error, no OSError
            raise self.fault(f"{problem} ({error})", remedy) from error
