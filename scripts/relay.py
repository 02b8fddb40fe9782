"""A relay on the loopback interface that makes a server seem far away."""

import contextlib
import queue
import socket
import threading
import time
from collections.abc import Callable

LOOPBACK = "127.0.0.1"
CHUNK_BYTES = 1 << 18


def in_background(work: Callable[..., None], *args: object) -> None:
    threading.Thread(target=work, args=args, daemon=True).start()


class Relay:
    """Within a `with` block, connections to `port` reach the server, whose replies are held back.

    `round_trips` is the longest chain of requests so far in which each came after the reply to the
    last, on any connection. Requests that are under way together count once.
    """

    def __init__(self, server_port: int, delay_s: float) -> None:
        self.server_port = server_port
        self.delay_s = delay_s
        self.round_trips = 0
        self.lock = threading.Lock()

    def __enter__(self) -> "Relay":
        self.listener = socket.create_server((LOOPBACK, 0))
        self.port: int = self.listener.getsockname()[1]
        in_background(self.accept)
        return self

    def __exit__(self, *_: object) -> None:
        with contextlib.suppress(OSError):
            self.listener.shutdown(socket.SHUT_RDWR)
        self.listener.close()

    def accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                in_background(self.serve, self.listener.accept()[0])

    def serve(self, client: socket.socket) -> None:
        # Each is when it is due, its place in a chain, and its bytes; none at the end.
        replies: queue.SimpleQueue[tuple[float, int, bytes]] = queue.SimpleQueue()
        place = 0

        def pass_requests() -> None:
            nonlocal place
            with contextlib.suppress(OSError):
                while request := client.recv(CHUNK_BYTES):
                    place = self.round_trips + 1
                    server.sendall(request)
            with contextlib.suppress(OSError):
                server.shutdown(socket.SHUT_WR)

        def hold_replies() -> None:
            with contextlib.suppress(OSError):
                while reply := server.recv(CHUNK_BYTES):
                    replies.put((time.monotonic() + self.delay_s, place, reply))
            replies.put((0, 0, b""))

        with (
            contextlib.suppress(OSError),
            client,
            socket.create_connection((LOOPBACK, self.server_port)) as server,
        ):
            for end in (client, server):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            in_background(pass_requests)
            in_background(hold_replies)
            for due, its_place, reply in iter(replies.get, (0, 0, b"")):
                time.sleep(max(due - time.monotonic(), 0))
                with self.lock:
                    self.round_trips = max(self.round_trips, its_place)
                client.sendall(reply)
            client.shutdown(socket.SHUT_RDWR)
