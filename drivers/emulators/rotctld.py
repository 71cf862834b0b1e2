"""The part of rotctld's protocol that a client needs, as Hamlib 4.5's rotctl_parse.c has it."""

import socket

from drivers.emulators.loopback import HOST, LoopbackServer
from drivers.mock.rotator import MockRotator

_LONGEST_LINE = 256
_DONE, _INVALID = "RPRT 0\n", "RPRT -1\n"


class RotctldServer:
    def __init__(self, rotator: MockRotator) -> None:
        self._rotator = rotator
        self._server = LoopbackServer(self._serve)
        self.port = f"socket://{HOST}:{self._server.port}"

    def close(self) -> None:
        self._server.close()

    def _serve(self, client: socket.socket) -> None:
        with client.makefile("rb") as stream:
            while line := stream.readline(_LONGEST_LINE):
                words = line.decode("ascii", "replace").split()
                if words == ["q"]:
                    return
                client.sendall(self._answer(words).encode() if words else b"")

    def _answer(self, words: list[str]) -> str:
        rotator = self._rotator
        match words:
            case ["p" | "\\get_pos"]:
                return "".join(f"{own:.2f}\n" for own in rotator.readings_deg())
            case ["P" | "\\set_pos", azimuth, elevation]:
                try:
                    target = [float(azimuth), float(elevation)]
                except ValueError:
                    return _INVALID
                if not all(
                    a <= own <= b for own, (a, b) in zip(target, rotator.limits_deg(), strict=True)
                ):
                    return _INVALID
                rotator.move_to(target)
            case ["S" | "\\stop"]:
                rotator.stop()
            case ["\\dump_state"]:
                limits = [
                    f"{end}_{axis}={limit:f}"
                    for axis, own in zip(("az", "el"), rotator.limits_deg(), strict=True)
                    for end, limit in zip(("min", "max"), own, strict=True)
                ]
                return "\n".join(["1", "1", *limits, "south_zero=0", "rot_type=AzEl", "done", ""])
            case _:
                return _INVALID
        return _DONE
