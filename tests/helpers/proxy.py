"""A network between a client and a server on loopback, which can be slow, silent or cut."""

import asyncio
import selectors
import socket
import threading
from contextlib import suppress


class Proxy:
    """`on_request` sees what a client sends, before the server does."""

    def __init__(self, port, delay=0.0):
        self.round_trips = 0
        self.on_request = lambda data: None
        self._target, self._delay = port, delay / 2
        self._connections = []
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]

    def __enter__(self):
        # epoll would round each delay up to a millisecond.
        self._loop = asyncio.SelectorEventLoop(selectors.SelectSelector())
        serving = asyncio.start_server(self._accept, sock=self._listener)
        self._server = self._loop.run_until_complete(serving)
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_):
        asyncio.run_coroutine_threadsafe(self._close(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def in_place_of_server(self, url):
        return url.replace(f":{self._target}/", f":{self.port}/")

    def silence(self):
        """Nothing more passes on the connections that there are, not even their end."""
        for connection in self._connections:
            connection.is_silent = True

    def cut_at_reply(self):
        """Each of those connections ends in place of its next reply."""
        for connection in self._connections:
            connection.loses_reply = True

    async def _accept(self, *client):
        client[1].get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        server = await asyncio.open_connection("127.0.0.1", self._target)
        self._connections.append(connection := _Connection(client[1], server[1]))
        with suppress(asyncio.CancelledError):
            await asyncio.gather(
                self._pass_on(client[0], server[1], connection, is_reply=False),
                self._pass_on(server[0], client[1], connection, is_reply=True),
            )

    async def _pass_on(self, source, sink, connection, is_reply):
        with suppress(OSError):
            while (data := await source.read(65536)) and not (is_reply and connection.loses_reply):
                if not is_reply:
                    self.on_request(data)
                self.round_trips += is_reply and connection.awaits_reply
                connection.awaits_reply = not is_reply
                if not connection.is_silent:
                    self._loop.call_later(self._delay, sink.write, data)
        if not connection.is_silent:
            self._loop.call_later(self._delay, sink.close)

    async def _close(self):
        self._server.close()
        for connection in self._connections:
            connection.close()
        tasks = asyncio.all_tasks() - {asyncio.current_task()}
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


class _Connection:
    def __init__(self, *ends):
        self.is_silent = self.loses_reply = self.awaits_reply = False
        self._ends = ends

    def close(self):
        for end in self._ends:
            end.close()
