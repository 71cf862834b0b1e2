"""A threaded TCP server on 127.0.0.1 that can cut its clients off."""

import socket
import socketserver
import threading
from collections.abc import Callable
from contextlib import suppress

from drivers.support.errors import InputError

HOST = "127.0.0.1"


class LoopbackServer(socketserver.ThreadingTCPServer):
    daemon_threads = True
    allow_reuse_address = True
    block_on_close = False

    def __init__(self, serve: Callable[[socket.socket], None], port: int = 0) -> None:
        try:
            super().__init__((HOST, port), socketserver.BaseRequestHandler)
        except (OSError, OverflowError) as error:
            raise InputError(
                f"cannot listen on {HOST}:{port}: {error}. Choose another port."
            ) from error
        self.port: int = self.server_address[1]
        self._serve = serve
        self._clients: set[socket.socket] = set()
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def finish_request(self, request: object, client_address: object) -> None:
        assert isinstance(request, socket.socket)
        self._clients.add(request)
        try:
            with suppress(OSError):
                request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._serve(request)
        finally:
            self._clients.discard(request)

    def drop_clients(self) -> None:
        for client in list(self._clients):
            with suppress(OSError):
                client.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self.shutdown()
        self.server_close()
        self.drop_clients()
