"""A client that can reach nothing but a forwarded port of the scheduler, as through SSH."""

import socket
import threading
from contextlib import contextmanager, suppress

import distributed
import pytest
from distributed.comm.tcp import BaseTCPConnector


class Tunnel:
    """Forwards a loopback port to this address, and counts the bytes that come back."""

    def __init__(self, address):
        self._target = "127.0.0.1", int(address.rpartition(":")[2])
        self._server = socket.create_server(("127.0.0.1", 0))
        self._sockets, self.received = [self._server], 0
        self.port = self._server.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with suppress(OSError):
            while True:
                self._sockets.append(near := self._server.accept()[0])
                self._sockets.append(far := socket.create_connection(self._target))
                for source, sink in ((near, far), (far, near)):
                    sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    arguments = source, sink, source is far
                    threading.Thread(target=self._copy, args=arguments, daemon=True).start()

    def _copy(self, source, sink, counted):
        with suppress(OSError):
            while data := source.recv(1 << 16):
                self.received += counted * len(data)
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)

    def close(self):
        for each in self._sockets:
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()


@contextmanager
def tunnelled(address):
    """A client that is not the default one. `client.tunnel.refused` lists other connections."""
    tunnel, connect = Tunnel(address), BaseTCPConnector.connect
    tunnel.refused = []

    async def only_the_tunnel(connector, place, *args, **options):
        if place != f"127.0.0.1:{tunnel.port}":
            tunnel.refused.append(place)
            raise ConnectionRefusedError(place)
        return await connect(connector, place, *args, **options)

    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(BaseTCPConnector, "connect", only_the_tunnel)
            with distributed.Client(f"127.0.0.1:{tunnel.port}", set_as_default=False) as client:
                client.tunnel = tunnel
                yield client
    finally:
        tunnel.close()
