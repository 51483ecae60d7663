"""Serves an agent's metrics on the machine's loopback, which its host's namespace cannot reach."""

import selectors
import socket
import threading
import time
from contextlib import suppress
from pathlib import Path

MAX_CONNECTIONS = 8
IDLE_TIMEOUT_S = 90


class Relay:
    """Forwards a free port of 127.0.0.1 to a Unix socket.

    Any user of the machine can reach the port, so the socket's server must be read-only.
    """

    def __init__(self, path: Path):
        self._path = path
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        self._slots = threading.Semaphore(MAX_CONNECTIONS)
        self._is_closed = False
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self) -> None:
        with self._listener:
            while not self._is_closed:
                try:
                    client, _ = self._listener.accept()
                except OSError:
                    time.sleep(0.1)
                    continue
                if self._slots.acquire(blocking=False):
                    threading.Thread(target=self._forward, args=(client,), daemon=True).start()
                else:
                    client.close()

    def _forward(self, client: socket.socket) -> None:
        with suppress(OSError), client, socket.socket(socket.AF_UNIX) as server:
            server.connect(str(self._path))
            _copy_both_ways(client, server)
        self._slots.release()

    def close(self) -> None:
        self._is_closed = True
        # This refuses new connections at once, and wakes the thread that waits for them.
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)


def _copy_both_ways(client: socket.socket, server: socket.socket) -> None:
    with selectors.PollSelector() as selector:
        for source, sink in ((client, server), (server, client)):
            source.settimeout(IDLE_TIMEOUT_S)
            selector.register(source, selectors.EVENT_READ, (source, sink))
        while ready := selector.select(IDLE_TIMEOUT_S):
            for source, sink in (key.data for key, _ in ready):
                if not (data := source.recv(65536)):
                    return
                sink.sendall(data)
