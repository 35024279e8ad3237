"""A chain of simd on loopback: its homes, its processes, and calls to it."""

import contextlib
import json
import os
import random
import shutil
import socket
import subprocess
import tempfile
import time
import urllib.request
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[3]
CACHE = ROOT / "target/interop/cosmos"
DUET = Path(os.environ.get("DUET", ROOT / "target/debug/duet"))
SIMD, CLIENT = CACHE / "simd", CACHE / "client"
CHAIN_ID = "interop"
VALIDATORS = 4
KEYRING = "--keyring-backend=test"
YEAR_MS = 8766 * 3_600_000
P2P, RPC, ABCI, GRPC, REST = range(5)

_HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def run(*command: object, stdin: str = "") -> str:
    """The standard output of a command that must succeed."""
    words = [str(word) for word in command]
    done = subprocess.run(
        words, input=stdin, capture_output=True, text=True, timeout=330, check=False
    )
    if done.returncode:
        raise RuntimeError(f"{' '.join(words)} failed: {done.stdout[-500:]}{done.stderr[-1500:]}")
    return done.stdout


def until(what: str, probe: Callable[[], Any], seconds: float = 90) -> Any:
    """Polls until the probe gives something. A node that does not answer yet is no failure."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with contextlib.suppress(OSError):
            if found := probe():
                return found
        time.sleep(0.1)
    raise TimeoutError(f"gave up waiting for {what}")


def _is_free(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) != 0


def _free_base_port() -> int:
    """Above the ports that the other tests claim, and below the ephemeral range."""
    bases = random.sample(range(32000, 32700, 100), 7)
    return next(base for base in bases if all(map(_is_free, range(base, base + 100))))


class Chain:
    """Node i is `node{i}`, with its application in `app{i}`. The first four validate."""

    def __init__(self, folder: Path, nodes: int) -> None:
        self.folder, self.nodes, self.base = folder, range(nodes), _free_base_port()
        self.processes: dict[str, subprocess.Popen[bytes]] = {}

    def port(self, node: int, service: int) -> int:
        return self.base + 10 * node + service

    def address(self, node: int, service: int) -> str:
        return f"127.0.0.1:{self.port(node, service)}"

    def url(self, node: int) -> str:
        return f"http://{self.address(node, RPC)}"

    def home(self, node: int) -> Path:
        return self.folder / f"node{node}"

    def app_home(self, node: int) -> Path:
        return self.folder / f"app{node}"

    def genesis_path(self, node: int) -> Path:
        return self.app_home(node) / "config/genesis.json"

    def simd(self, node: int, *args: object, stdin: str = "") -> str:
        return run(SIMD, *args, "--home", self.app_home(node), stdin=stdin).strip()

    def account(self, node: int, kind: str = "acc") -> str:
        return self.simd(node, "keys", "show", "key", "-a", "--bech", kind, KEYRING)

    def create(self, senders: int, block_ms: int, edit: Callable[[Any], None]) -> None:
        """The SDK's own ceremony, with funds for the accounts of `client`."""
        addresses = run(CLIENT, "addresses", senders).split()
        for node in self.nodes:
            self.simd(node, "init", f"node{node}", "--chain-id", CHAIN_ID)
            self.simd(node, "keys", "add", "key", KEYRING)
            addresses.append(self.account(node))
        funds = [{"denom": "stake", "amount": str(10**12)}]
        accounts = self.folder / "accounts.json"
        accounts.write_text(json.dumps([{"address": it, "coins": funds} for it in addresses]))
        self.simd(0, "genesis", "bulk-add-genesis-account", accounts)
        genesis = json.loads(self.genesis_path(0).read_text())
        genesis["app_state"]["mint"]["params"]["blocks_per_year"] = str(YEAR_MS // block_ms)
        edit(genesis)
        self.share_genesis(json.dumps(genesis))
        gentxs = self.app_home(0) / "config/gentx"
        gentxs.mkdir()
        for node in range(VALIDATORS):
            stake, out = f"{100 + node}000000stake", f"--output-document={gentxs}/{node}.json"
            flags = ["--chain-id", CHAIN_ID, "--ip=127.0.0.1", KEYRING, out]
            self.simd(node, "genesis", "gentx", "key", stake, *flags)
        self.simd(0, "genesis", "collect-gentxs")
        self.share_genesis(self.genesis_path(0).read_text())

    def share_genesis(self, text: str) -> None:
        for node in self.nodes:
            self.genesis_path(node).write_text(text)

    def import_homes(self, *flags: object) -> None:
        """Duet's ceremony, in which each operator builds the genesis from all the entries."""

        def command(node: int, *more: object) -> None:
            run(DUET, "import", self.app_home(node), "--home", self.home(node), *more)

        for node in self.nodes:
            settings = [
                f"rpc.listen={self.address(node, RPC)}",
                f"app.abci=tcp://{self.address(node, ABCI)}",
                "shards.pin=false",
            ]
            command(
                node, "--address", self.address(node, P2P), *(f"--config={it}" for it in settings)
            )
        entries = [self.home(node) / "entry.json" for node in range(VALIDATORS)]
        validators = [json.loads(entry.read_text())["validator"] for entry in entries]
        peers = json.dumps([f"{it['id']}@{it['address']}" for it in validators])
        for node in self.nodes:
            own = [f"--config=p2p.peers={peers}"] if node >= VALIDATORS else []
            command(node, *own, *flags, "--entries", *random.sample(entries, len(entries)))

    def spawn(self, name: str, *command: object, **variables: str) -> None:
        with (self.folder / f"{name}.log").open("a") as log:
            words, env = [str(word) for word in command], os.environ | variables
            self.processes[name] = subprocess.Popen(words, stdout=log, stderr=log, env=env)

    def start_app(self, node: int, **variables: str) -> None:
        flags = [
            f"--address=tcp://{self.address(node, ABCI)}",
            f"--rpc.laddr=tcp://{self.address(node, RPC)}",
            f"--grpc.address={self.address(node, GRPC)}",
            f"--api.address=tcp://{self.address(node, REST)}",
            f"--home={self.app_home(node)}",
        ]
        self.spawn(
            f"app{node}", SIMD, "start", "--with-comet=false", "--api.enable", *flags, **variables
        )

    def start_node(self, node: int) -> None:
        self.spawn(f"node{node}", DUET, "run", "--home", self.home(node))

    def start(self, nodes: Iterable[int], **variables: str) -> None:
        for node in nodes:
            self.start_app(node, **variables)
            self.start_node(node)

    def kill(self, *names: str) -> None:
        """With SIGKILL, all at once."""
        for name in names:
            self.processes[name].kill()
        for name in names:
            self.processes.pop(name).wait()

    def log(self, name: str) -> str:
        return (self.folder / f"{name}.log").read_text(errors="replace")

    def get(self, node: int, service: int, route: str) -> Any:
        with _HTTP.open(f"http://{self.address(node, service)}/{route}", timeout=30) as reply:
            return json.load(reply)

    def rpc(self, node: int, route: str) -> Any:
        return self.get(node, RPC, route)["result"]

    def height(self, node: int) -> int:
        return int(self.rpc(node, "status")["sync_info"]["latest_block_height"])

    def reach(self, height: int, nodes: Iterable[int]) -> None:
        waited_for = list(nodes)
        until(f"height {height}", lambda: min(map(self.height, waited_for)) >= height)

    def transfers(self, nodes: Iterable[int], accounts: int, each: int, rate: int = 0) -> Any:
        urls = ",".join(map(self.url, nodes))
        return json.loads(run(CLIENT, "transfers", urls, CHAIN_ID, accounts, each, rate))


@contextlib.contextmanager
def temporary_chain(nodes: int) -> Iterator[Chain]:
    """Ends its processes afterwards. After a failure it keeps the homes and the logs."""
    chain = Chain(Path(tempfile.mkdtemp(prefix="chain.", dir=CACHE)), nodes)
    try:
        yield chain
    except BaseException:
        print(f"the homes and logs are in {chain.folder}")
        raise
    finally:
        chain.kill(*chain.processes)
    shutil.rmtree(chain.folder)
