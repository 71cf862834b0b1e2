"""The text protocol of iiod 0.x, in front of an emulated radio."""

import errno
import select
import socket
import threading
import time
from typing import BinaryIO

from drivers.emulators.faults import CAPTURE_FAULTS, RADIO_FAULTS, Faults
from drivers.emulators.iio_tree import IioDevice
from drivers.emulators.loopback import HOST, LoopbackServer
from drivers.emulators.pace import IIOD_EXCHANGE_S, RADIO_BYTES_PER_S, Traffic, wait_until
from drivers.emulators.radio import EmulatedRadio, refuse

_LONGEST_LINE = 1024
_LARGEST_PAYLOAD = 1 << 29
_LONGEST_STALL_S = 60.0
_HUNG_UP = getattr(select, "POLLRDHUP", 0)


class IiodServer:
    """libiio opens a connection per buffer, so all connections share one radio under `lock`.

    When `paced`, each exchange takes as long as on a real link, and samples their true time.
    """

    def __init__(
        self,
        radio: EmulatedRadio,
        faults: Faults,
        lock: threading.Lock,
        port: int = 0,
        paced: bool = False,
    ):
        self.traffic = Traffic()
        self._paced = paced
        self.radio = radio
        self.faults = faults
        self.lock = lock
        self.client_timeout_s = 5.0
        self._server = LoopbackServer(self._serve, port)
        self.uri = f"ip:{HOST}:{self._server.port}"

    def close(self) -> None:
        self._server.close()

    def _serve(self, client: socket.socket) -> None:
        with client.makefile("rb") as stream:
            connection = _Connection(self, stream)
            try:
                while line := stream.readline(_LONGEST_LINE):
                    words = line.decode("ascii", "replace").split()
                    if words == ["EXIT"]:
                        return
                    if words and not self._answer(client, connection, words):
                        return
            finally:
                with self.lock:
                    connection.release()

    def _answer(self, client: socket.socket, connection: "_Connection", words: list[str]) -> bool:
        fault = self.faults.draw(RADIO_FAULTS)
        if fault == "radio_drop":
            self._server.drop_clients()
            return False
        if fault is not None:
            waiting = select.poll()
            waiting.register(client, _HUNG_UP)
            late = fault == "radio_late"
            if (
                waiting.poll(1e3 * (1.5 * self.client_timeout_s if late else _LONGEST_STALL_S))
                or not late
            ):
                return False
        if words[0] == "WRITEBUF":
            client.sendall(b"0\n")
        asked = time.monotonic()
        reply = connection.reply(words)
        self.traffic.exchanges += 1
        self.traffic.bytes += len(reply)
        if self._paced:
            filling_s = connection.filling_s * (words[0] == "READBUF")
            wait_until(asked + IIOD_EXCHANGE_S + filling_s + len(reply) / RADIO_BYTES_PER_S)
        client.sendall(reply)
        return True


class _Connection:
    def __init__(self, server: IiodServer, stream: BinaryIO) -> None:
        self._server = server
        self._radio = server.radio
        self._stream = stream
        self._buffer: tuple[IioDevice, int] | None = None
        self.filling_s = 0.0

    def release(self) -> None:
        if self._buffer is not None:
            self._radio.close_buffer(self._buffer[0])
            self._buffer = None

    def reply(self, words: list[str]) -> bytes:
        try:
            payload = (
                self._stream.read(_size(words[-1])) if words[0] in ("WRITE", "WRITEBUF") else b""
            )
            with self._server.lock:
                answer = self._carry_out(words, payload)
        except ValueError:
            answer = -errno.EINVAL
        except OSError as error:
            answer = -(error.errno or errno.EIO)
        return b"%d\n" % answer if isinstance(answer, int) else answer

    def _carry_out(self, words: list[str], payload: bytes) -> int | bytes:
        radio = self._radio
        match words:
            case ["PRINT"]:
                return _counted(radio.describe())
            case ["VERSION"]:
                return b"0.24.v0.24  \n"
            case ["TIMEOUT", half_ms]:
                self._server.client_timeout_s = int(half_ms) / 500.0
            case ["READ", device, *address]:
                return _counted(radio.read(device, address).encode() + b"\0")
            case ["WRITE", device, *address, _]:
                radio.write(device, address, payload.rstrip(b"\0").decode("ascii"))
                return len(payload)
            case ["SET", device, "BUFFERS_COUNT", count]:
                radio.set_buffer_count(radio.device(device), min(int(count), 64))
            case ["OPEN", device, samples, mask, *_]:
                self.release()
                opened = (radio.device(device), int(mask, 16))
                radio.open_buffer(opened[0], _size(samples))
                self.filling_s = _size(samples) / (radio.state().sample_rate_hz or 1.0)
                self._buffer = opened
            case ["CLOSE", _]:
                self.release()
            case ["READBUF", _, size]:
                return self._samples(_size(size))
            case ["WRITEBUF", _, _]:
                radio.push(payload, self._mask(radio.board.dac))
                return len(payload)
            case ["GETTRIG", _]:
                return -errno.ENOENT
            case _:
                return -errno.EINVAL
        return 0

    def _mask(self, device: IioDevice | None) -> int:
        if self._buffer is None or self._buffer[0] is not device or not self._buffer[1]:
            raise refuse(errno.EBADF)
        return self._buffer[1]

    def _samples(self, size: int) -> bytes:
        mask = self._mask(self._radio.board.adc)
        fault = self._server.faults.draw(CAPTURE_FAULTS)
        if fault == "radio_empty":
            return b"0\n"
        samples = size // (2 * mask.bit_count())
        data = self._radio.refill(samples // 2 if fault else samples, mask)
        return b"%d\n%08x\n" % (len(data), mask) + data + (b"0\n" if fault else b"")


def _size(word: str) -> int:
    if not 0 <= int(word) <= _LARGEST_PAYLOAD:
        raise ValueError(word)
    return int(word)


def _counted(content: bytes) -> bytes:
    return b"%d\n%s\n" % (len(content), content)
