"""A rotator behind Hamlib's rotctld. Its azimuth is the first axis, and elevation the second."""

import math
import socket
import time
from collections.abc import Sequence

from drivers.positioners.settings import ADDRESS, PositionerSettings
from drivers.support.errors import HardwareError
from drivers.support.trace import TRACE

_LONGEST_REPLY = 4096
_TRIES = 3  # some controllers miss a command now and then
_RETRY_PAUSE_S = 0.3
_CAUSES = {  # Hamlib's rig_errcode_e
    "-1": "it refused the value",
    "-5": "the controller did not answer rotctld",
    "-6": "rotctld cannot reach the controller's port",
    "-8": "the controller's answer made no sense to rotctld",
    "-9": "the controller rejected the command",
}


class Rotctld:
    def __init__(self, settings: PositionerSettings) -> None:
        self._settings = settings
        self._socket: socket.socket | None = None

    def open(self) -> None:
        address = ADDRESS.fullmatch(self._settings.port or "")
        assert address is not None
        self.close()
        try:
            self._socket = socket.create_connection(
                (address[1], int(address[2])), self._settings.timeout_s
            )
        except OSError as error:
            raise self._fault(f"cannot connect: {error.strerror or error}") from error

    def close(self) -> None:
        connection, self._socket = self._socket, None
        if connection is not None:
            connection.close()

    def limits_deg(self) -> list[tuple[float, float]]:
        lines = self._ask("\\dump_state")
        state = dict(line.partition("=")[::2] for line in lines)
        ends = (state.get(f"{end}_{axis}", "") for axis in ("az", "el") for end in ("min", "max"))
        least_az, most_az, least_el, most_el = self._numbers("\\dump_state", list(ends))
        return [(least_az, most_az), (least_el, most_el)]

    def move_to(self, readings_deg: Sequence[float]) -> None:
        if len(readings_deg) == 1:  # rotctld moves both axes, so the other is sent where it is
            least, most = self.limits_deg()[1]
            readings_deg = [*readings_deg, min(max(self.readings_deg()[1], least), most)]
        self._ask("P {:.2f} {:.2f}".format(*readings_deg))

    def readings_deg(self) -> list[float]:
        return self._numbers("p", self._ask("p", lines=2))

    def stop(self) -> None:
        """On a new connection, since an interrupted exchange may have left its reply on the old."""
        self.open()
        self._ask("S")

    def _ask(self, command: str, lines: int | None = None) -> list[str]:
        for attempt in range(_TRIES):
            time.sleep(_RETRY_PAUSE_S * attempt)
            reply = self._exchange(command, lines)
            code = reply[-1].removeprefix("RPRT ")
            if code in (reply[-1], "0"):
                return reply
        cause = _CAUSES.get(code, f"Hamlib's error {code}")
        raise self._fault(f"{command!r} failed: {cause}")

    def _exchange(self, command: str, lines: int | None) -> list[str]:
        """A reply ends with a report, with `done`, or after so many lines."""
        if self._socket is None:
            raise self._fault("it is not connected")
        deadline, received = time.monotonic() + self._settings.timeout_s, b""
        reply: list[str] = []
        TRACE.debug("%s > %s", self._settings.title, command)
        try:
            self._socket.sendall(f"{command}\n".encode())
            while not reply or not (len(reply) == lines or reply[-1].startswith(("RPRT", "done"))):
                self._socket.settimeout(max(1e-3, deadline - time.monotonic()))
                data = self._socket.recv(_LONGEST_REPLY)
                if not data or len(received := received + data) > _LONGEST_REPLY:
                    raise ConnectionError("the connection was lost")
                reply = [
                    line.strip() for line in received.decode("ascii", "replace").split("\n")[:-1]
                ]
        except OSError as error:
            self.close()
            late = f"no reply came within {self._settings.timeout_s:g} s"
            cause = late if isinstance(error, TimeoutError) else "the connection was lost"
            raise self._fault(f"{command!r} failed: {cause}") from error
        TRACE.debug("%s < %s", self._settings.title, reply)
        return reply

    def _numbers(self, command: str, words: Sequence[str]) -> list[float]:
        try:
            numbers = [float(word) for word in words]
        except ValueError:
            numbers = [math.nan]
        if not all(map(math.isfinite, numbers)):
            raise self._fault(f"it answered {command!r} with {' '.join(words)[:80]!r}")
        return numbers

    def _fault(self, problem: str) -> HardwareError:
        return HardwareError(
            f"{self._settings.title}: {problem}. Check that rotctld 4 or later is running, and the "
            "controller's power and cable."
        )
