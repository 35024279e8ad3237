"""Loopback proxies between each pair of nodes, which can be cut. They need no privileges."""

from __future__ import annotations

import asyncio
import contextlib
import functools
import json
import threading
from collections.abc import Collection, Coroutine
from typing import Any, TypeVar

from localnet import Network

T = TypeVar("T")


class Switchboard:
    """Rewrites the nodes' configs, so that each dials the others through it."""

    def __init__(self, net: Network) -> None:
        self._net = net
        self._side: Collection[int] = ()
        self._changed = asyncio.Condition()
        self._open: dict[asyncio.StreamWriter, tuple[int, int]] = {}
        self._loop = asyncio.new_event_loop()
        threading.Thread(target=self._loop.run_forever, daemon=True).start()
        for dialler in net.nodes:
            peers = [self._run(self._listen(dialler, to)) for to in net.nodes if to != dialler]
            setting = f"p2p.peers={json.dumps(peers)}"
            net.duet.run("init", "--home", net.home(dialler), "--config", setting)

    def split(self, side: Collection[int], *, reset: bool) -> None:
        """Parts `side` from the rest: silently, as a dead route does, or by resetting links."""
        self._run(self._split(side, reset))

    def heal(self) -> None:
        self.split((), reset=False)

    def _run(self, work: Coroutine[Any, Any, T]) -> T:
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()

    def _joins(self, pair: tuple[int, int]) -> bool:
        return (pair[0] in self._side) == (pair[1] in self._side)

    async def _split(self, side: Collection[int], reset: bool) -> None:
        async with self._changed:
            self._side = side
            self._changed.notify_all()
        for writer, pair in list(self._open.items()):
            if reset and not self._joins(pair):
                writer.transport.abort()

    async def _listen(self, dialler: int, to: int) -> str:
        server = await asyncio.start_server(
            functools.partial(self._connect, (dialler, to)), "127.0.0.1", 0
        )
        entry = json.loads((self._net.home(to) / "entry.json").read_text())
        return f"{entry['validator']['id']}@127.0.0.1:{server.sockets[0].getsockname()[1]}"

    async def _connect(
        self, pair: tuple[int, int], reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        self._open[writer] = pair
        with contextlib.suppress(OSError):
            port = self._net.p2p_port(pair[1])
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
            await asyncio.gather(
                self._copy(pair, reader, far_writer), self._copy(pair, far_reader, writer)
            )
        writer.close()
        del self._open[writer]

    async def _copy(
        self, pair: tuple[int, int], reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        with contextlib.suppress(OSError), contextlib.closing(writer):
            while data := await reader.read(1 << 16):
                async with self._changed:
                    await self._changed.wait_for(lambda: self._joins(pair))
                writer.write(data)
                await writer.drain()
