"""A server on a thread of the program that uses it."""

import threading
from concurrent.futures import Executor, Future

from pbmstream.server.server import Server


def start_server(server: Server, pool: Executor) -> Future[None]:
    """Return once its sockets are open, or raise why not. The future ends after `server.stop`."""
    ready = threading.Event()

    def serve() -> None:
        try:
            with server:
                ready.set()
                server.run()
        finally:
            ready.set()

    serving = pool.submit(serve)
    ready.wait()
    if not hasattr(server, "listen_address"):
        serving.result()
    return serving
