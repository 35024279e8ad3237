"""A network of `duet run` processes on loopback, for the scripts beside this file."""

from __future__ import annotations

import base64
import contextlib
import http.client
import json
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from runs import BenchError, Duet, require

# The same blocks of ports as the Rust tests claim, by listening on a block's last port.
PORT_BLOCK = 200
PORT_RANGE = range(10_000, 26_000, PORT_BLOCK)
MAX_VALIDATORS = PORT_BLOCK // 10 - 1
QUERIES_PER_REQUEST = 100


class NoAnswer(BenchError):
    """A node is away, or answered with an error."""


def _result(node: int, reply: Any) -> Any:
    if "result" not in reply:
        raise NoAnswer(f"node {node} answered {reply}")
    return reply["result"]


def _claim_ports() -> tuple[int, socket.socket]:
    for base in PORT_RANGE:
        with contextlib.suppress(OSError):
            claim = socket.create_server(("127.0.0.1", base + PORT_BLOCK - 1))
            for port in range(base, base + PORT_BLOCK - 1):
                socket.create_server(("127.0.0.1", port)).close()
            return base, claim
    raise BenchError("no block of ports is free")


class Network:
    def __init__(self, duet: Duet, directory: Path, size: int, base_port: int) -> None:
        self.duet = duet
        self.directory = directory
        self.nodes = range(size)
        self.base_port = base_port
        self.running: dict[int, subprocess.Popen[bytes]] = {}
        self.load: subprocess.Popen[bytes] | None = None

    def _spawn(
        self, log: Path, *args: object, stdout: int | None = None
    ) -> subprocess.Popen[bytes]:
        # setpriv makes the child die with this script, however that ends.
        line = ["setpriv", "--pdeathsig", "KILL", *(str(arg) for arg in (self.duet.binary, *args))]
        with log.open("ab") as stderr:
            return subprocess.Popen(line, stdout=stdout, stderr=stderr, process_group=0)

    def home(self, node: int) -> Path:
        return self.directory / f"node{node}"

    def log(self, node: int) -> Path:
        return self.directory / f"node{node}.log"

    def p2p_port(self, node: int) -> int:
        return self.base_port + 10 * node

    def start(self, nodes: Sequence[int]) -> None:
        for node in nodes:
            self.running[node] = self._spawn(self.log(node), "run", "--home", self.home(node))

    def send_signal(self, nodes: Sequence[int], number: signal.Signals) -> None:
        self.check_alive()
        for node in nodes:
            self.running[node].send_signal(number)

    def end(self, nodes: Sequence[int], number: signal.Signals) -> None:
        self.send_signal(nodes, number)
        for node in nodes:
            status = self.running.pop(node).wait()
            clean = -signal.SIGKILL if number == signal.SIGKILL else 0
            require(status == clean, f"node {node} answered {number.name} with status {status}")

    def check_alive(self) -> None:
        for node, process in self.running.items():
            if process.poll() is not None:
                tail = "\n".join(self.log(node).read_text().splitlines()[-5:])
                raise BenchError(f"node {node} ended with status {process.returncode}:\n{tail}")

    def start_load(self, rate: int, tx_bytes: int) -> None:
        urls = ",".join(f"127.0.0.1:{self.p2p_port(node) + 1}" for node in self.nodes)
        flags = ["--rate", rate, "--tx-bytes", tx_bytes, "--duration", "30d", "--json"]
        log = self.directory / "load.log"
        self.load = self._spawn(log, "load", "--rpc", urls, *flags, stdout=subprocess.PIPE)

    def finish_load(self) -> dict[str, Any]:
        """The generator has compared every block that any node reported, so this finds forks."""
        assert self.load is not None
        self.load.send_signal(signal.SIGINT)
        output, _ = self.load.communicate()
        last_words = (self.directory / "load.log").read_text().splitlines()[-1:]
        require(self.load.returncode == 0, f"the load generator says: {last_words}")
        result = json.loads(output)
        require(result["transactions"]["committed"] > 0, "none of the load committed")
        return {key: result[key] for key in ("tps", "client_latency_ms", "transactions")}

    def _request(self, node: int, route: str, body: str | None = None) -> Any:
        connection = http.client.HTTPConnection("127.0.0.1", self.p2p_port(node) + 1, timeout=30)
        try:
            connection.request("POST" if body else "GET", f"/{route}", body)
            return json.load(connection.getresponse())
        except (OSError, http.client.HTTPException, ValueError) as error:
            raise NoAnswer(f"node {node}, /{route}: {error}") from error
        finally:
            connection.close()

    def call(self, node: int, route: str) -> Any:
        return _result(node, self._request(node, route))

    def values(self, node: int, keys: Sequence[str]) -> Iterator[str]:
        """What the built-in application holds for each key."""
        for start in range(0, len(keys), QUERIES_PER_REQUEST):
            calls = [
                {"id": key, "method": "abci_query", "params": {"data": key.encode().hex()}}
                for key in keys[start : start + QUERIES_PER_REQUEST]
            ]
            for reply in self._request(node, "", json.dumps(calls)):
                yield base64.b64decode(_result(node, reply)["response"]["value"] or "").decode()

    def height(self, node: int) -> int:
        return int(self.call(node, "status")["sync_info"]["latest_block_height"])

    def wait_until(self, what: str, holds: Callable[[], bool], limit_s: float = 90) -> None:
        deadline = time.monotonic() + limit_s
        while time.monotonic() < deadline:
            self.check_alive()
            with contextlib.suppress(NoAnswer):
                if holds():
                    return
            time.sleep(0.1)
        raise BenchError(f"waited {limit_s} s for {what}")

    def advance(self, nodes: Sequence[int], heights: int) -> int:
        """Waits until these nodes are `heights` past the foremost, and compares their chains."""
        self.wait_until("the nodes to answer", lambda: all(self.height(n) >= 0 for n in nodes))
        height = max(self.height(node) for node in nodes) + heights
        self.wait_until(f"height {height}", lambda: all(self.height(n) >= height for n in nodes))
        commits = [self.call(node, f"commit?height={height}") for node in nodes]
        ids = {commit["signed_header"]["commit"]["block_id"]["hash"] for commit in commits}
        require(len(ids) == 1, f"a fork at height {height}: {ids}")
        return height


@contextlib.contextmanager
def network(duet: Duet, size: int, flags: Sequence[str]) -> Iterator[Network]:
    """Homes made by `duet testnet` with `flags`. They are kept only if a check fails."""
    require(1 <= size <= MAX_VALIDATORS, f"the size must be from 1 to {MAX_VALIDATORS}")
    base_port, claim = _claim_ports()
    directory = Path(tempfile.mkdtemp(prefix="duet-bench-", dir="/var/tmp"))
    net, keep = Network(duet, directory, size, base_port), False
    try:
        place = ["--out", directory, "--base-port", base_port]
        duet.run("testnet", "--validators", size, *place, *flags)
        yield net
    except BenchError as failure:
        keep = True
        raise BenchError(f"{failure}\nThe homes and logs are in {directory}") from failure
    finally:
        for process in [*net.running.values(), *filter(None, [net.load])]:
            process.kill()
            process.wait()
        claim.close()
        if not keep:
            shutil.rmtree(directory)
