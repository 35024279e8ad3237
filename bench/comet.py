"""Runs CometBFT (bench/cometbft/go.mod) with its own key-value application on the lab's hosts."""

import json
import os
import subprocess
import sys
import tempfile
import tomllib
from contextlib import ExitStack
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

import netlab
import runs
import trial
from netlab import Lab, Network, address
from runs import BenchError, Json
from trial import Commit, Load

# The sources are in CometBFT's module: docs/core/running-in-production.md, and from v1 on
# docs/references/qa/CometBFT-QA-v1.md.
CONFIG: Json = {
    # In memory and in the same process, with no lock between the mempool and consensus.
    "proxy_app": "kvstore_connsync",
    "db_backend": "pebbledb",
    # The times of the commits are read from the log.
    "log_level": "consensus:info,state:info,*:error",
    "log_format": "json",
    "rpc.max_request_batch_size": 1000,
    # The defaults would cap each link at 41 Mbit/s, and hold a vote back for up to 100 ms.
    "p2p.send_rate": 1_000_000_000,
    "p2p.recv_rate": 1_000_000_000,
    "p2p.flush_throttle_timeout": "10ms",
    "p2p.max_packet_msg_payload_size": 10240,
    "p2p.pex": False,
    "mempool.recheck": False,
    "mempool.size": 100_000,
    "mempool.cache_size": 200_000,
    # No validator fails here, so a timeout could only cost a round that would have succeeded.
    "consensus.timeout_propose": "20s",
    "consensus.timeout_commit": "0s",
    "consensus.skip_timeout_commit": True,
    "consensus.peer_gossip_sleep_duration": "10ms",
    "storage.discard_abci_responses": True,
    "tx_index.indexer": "null",
}

# Memory is plentiful here, and the cores are not.
GO_ENVIRONMENT = ["GOGC=400"]


@dataclass(frozen=True)
class Tuning:
    """Each host dials the `dials` after it. `gossip` has the mempools share their transactions."""

    block_txs: int
    dials: int
    gossip: bool


def tunings(validators: int, rate: int | None) -> list[Tuning]:
    """The best of those tried, then its nearest rivals.

    A node receives a part of a block from several peers, so few links carry more than a full mesh.
    Gossip spends the links on copies of each transaction, but spares it a wait for its node's turn.
    """
    best = Tuning(2000, dials=1 if validators < 10 else 2, gossip=bool(rate))
    other = replace(best, gossip=False) if rate else replace(best, block_txs=4000)
    return [best, replace(best, dials=3 - best.dials), other]


def build() -> Path:
    binary = runs.ROOT / "target" / "bench" / "cometbft"
    command = ["go", "build", "-tags", "pebbledb", "-o", str(binary)]
    command += ["github.com/cometbft/cometbft/cmd/cometbft"]
    module, environment = runs.ROOT / "bench" / "cometbft", os.environ | {"CGO_ENABLED": "0"}
    built = subprocess.run(command, cwd=module, env=environment, check=False).returncode == 0
    runs.require(built, "CometBFT did not build; pass its binary with --cometbft")
    return binary


def _configure(path: Path, settings: Json) -> None:
    lines, section, left = [], "", dict(settings)
    for line in path.read_text().splitlines():
        if line.startswith("["):
            section = line.strip("[]") + "."
        key = line.partition(" = ")[0]
        changed = section + key in left
        lines.append(f"{key} = {json.dumps(left.pop(section + key))}" if changed else line)
    runs.require(not left, f"this CometBFT does not have the settings {', '.join(left)}")
    path.write_text("\n".join(lines) + "\n")


def _write_homes(binary: Path, folder: Path, size: int, tuning: Tuning) -> list[Path]:
    place = ["--home", folder, "--o", folder, "--starting-ip-address", address(0)]
    netlab.call(binary, "testnet", "--v", size, *place)
    homes = [folder / f"node{host}" for host in range(size)]
    first = tomllib.loads((homes[0] / "config" / "config.toml").read_text())
    peers = first["p2p"]["persistent_peers"].split(",")
    genesis = json.loads((homes[0] / "config" / "genesis.json").read_text())
    # Each transaction wants one unit of gas.
    genesis["consensus_params"]["block"]["max_gas"] = str(tuning.block_txs)
    for host, home in enumerate(homes):
        dialled = [(host + step) % size for step in range(1, min(tuning.dials, size // 2) + 1)]
        own = {
            "rpc.laddr": f"tcp://{address(host)}:26657",
            "p2p.persistent_peers": ",".join(peers[other] for other in dialled),
            "mempool.broadcast": tuning.gossip,
        }
        _configure(home / "config" / "config.toml", CONFIG | own)
        (home / "config" / "genesis.json").write_text(json.dumps(genesis))
    return homes


def _commits(logs: list[Path], middles: Json) -> list[list[Commit]]:
    """A block counts as proposed when its proposer has the proposal."""
    events = [[json.loads(line) for line in log.read_text().split("\n")[:-1]] for log in logs]

    def times(own: list[Json], message: str) -> dict[int, float]:
        """By height. A proposal is logged as Proposal{HEIGHT/ROUND ...}."""
        found = {}
        for event in (event for event in own if event.get("_msg") == message):
            height = event.get("height") or event["proposal"].partition("{")[2].partition("/")[0]
            found[int(height)] = datetime.fromisoformat(event["ts"]).timestamp()
        return found

    proposals = [times(own, "received proposal") for own in events]
    txs = {e["height"]: e["num_txs"] for own in events for e in own if "num_txs" in e}
    commits = []
    for own in events:
        committed, blocks = times(own, "finalizing commit of block"), []
        for height, executed in times(own, "committed state").items():
            if height in committed:
                proposed = min(seen[height] for seen in proposals if height in seen)
                middle = middles.get(str(height), 0)
                blocks += [
                    Commit(height, txs[height], middle, proposed, committed[height], executed)
                ]
        commits.append(blocks)
    return commits


def run(binary: Path, network: Network, load: Load, tuning: Tuning) -> Json:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir="/var/tmp")))
        lab = stack.enter_context(Lab(network))
        homes = _write_homes(binary, folder, lab.clients, tuning)
        logs, processes = [home / "log" for home in homes], []
        for host, home in enumerate(homes):
            command = [*trial.on_host(lab, host), "env", *GO_ENVIRONMENT, binary]
            processes.append(trial.start(stack, [*command, "start", "--home", home], logs[host]))
        trial.wait_for_logs(processes, logs, lambda log: "finalizing commit of block" in log)

        client = [*lab.on(lab.clients), sys.executable, str(runs.ROOT / "bench" / "comet_load.py")]
        client += ["--rpc", *(f"{address(host)}:26657" for host in range(lab.clients))]
        # A mempool that is its node's own has a whole turn of the proposers in which to fill.
        backlog = tuning.block_txs * (2 if tuning.gossip else 1)
        client += [f"--rate={load.rate}" if load.rate else f"--backlog={backlog}"]
        pipe = subprocess.PIPE
        client += [f"--seconds={load.duration}"]
        generator = stack.enter_context(subprocess.Popen(client, stdout=pipe, text=True))
        stack.callback(generator.kill)
        assert generator.stdout
        started = float(generator.stdout.readline() or 0)
        busy, middles = trial.busy_share(load), generator.stdout.read()
        trial.require_alive(processes, logs)
        if generator.wait() != 0:
            raise BenchError("CometBFT's load generator failed")
        commits = _commits(logs, json.loads(middles or "{}"))
    return trial.figures(commits, load, started) | {"cpu_busy": busy}
