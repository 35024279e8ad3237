#!/usr/bin/env python3
"""Measures state sync with real processes on loopback.

join  For each size of state: four pruned validators under load, a bootnode, and a peer whose
      snapshots are falsified. A newcomer joins, becomes a validator, and serves an early key.
      Its memory must stay under 1 GB, and its time must grow no faster than the state.
cost  Four validators at full load, in turns without snapshots, and with the default ones while a
      newcomer fetches them. Throughput may fall by 10%. The newcomer shares this host's CPUs.
"""

from __future__ import annotations

import argparse
import itertools
import json
import math
import shutil
import signal
import statistics
import subprocess
import time
import urllib.request
from collections.abc import Sequence
from pathlib import Path

import localnet
import runs
from localnet import Network, NoAnswer
from runs import Duet, Json, require, say

BOOTNODE, LIAR, NEWCOMER = 4, 5, 6
TX_BYTES = 1000
PIECE_BYTES = 256 * 1024
MAX_MEMORY_MB = 1000
MAX_COST = 0.10
LIMIT_S = 900
EARLY_KEY, EARLY_VALUE = "early", "written before the pruning"

_HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def url(net: Network, node: int) -> str:
    return f"http://127.0.0.1:{net.p2p_port(node) + 1}"


def metric(net: Network, node: int, name: str) -> int:
    try:
        with _HTTP.open(f"{url(net, node)}/metrics", timeout=30) as reply:
            lines = reply.read().decode().splitlines()
    except OSError as error:
        raise NoAnswer(f"node {node}, /metrics: {error}") from error
    return next(int(float(it.split()[1])) for it in lines if it.startswith(f"{name} "))


def configure(net: Network, nodes: Sequence[int], *settings: str) -> None:
    for node in nodes:
        net.duet.run("init", "--home", net.home(node), *(f"--config={it}" for it in settings))


def node_id(net: Network, node: int) -> str:
    return str(json.loads((net.home(node) / "entry.json").read_text())["validator"]["id"])


def start_newcomer(net: Network, peers: Sequence[int]) -> None:
    info = net.call(0, "status")["sync_info"]
    trust = f"{info['latest_block_height']}:{info['latest_block_hash']}"
    addresses = [f"{node_id(net, peer)}@127.0.0.1:{net.p2p_port(peer)}" for peer in peers]
    configure(net, [NEWCOMER], f"state_sync.trust={trust}", f"p2p.peers={json.dumps(addresses)}")
    net.start([NEWCOMER])


def start_full_load(net: Network, keys: int) -> None:
    """Every transaction writes a key of its own, until there are `keys`."""
    flags = ["--rate=max", f"--keys={keys}", f"--tx-bytes={TX_BYTES}", "--duration=1h", "--json"]
    urls = ",".join(url(net, node) for node in net.nodes)
    line = ["setpriv", "--pdeathsig", "KILL", str(net.duet.binary), "load", "--rpc", urls, *flags]
    with (net.directory / "load.log").open("ab") as log:
        net.load = subprocess.Popen(line, stdout=subprocess.PIPE, stderr=log)


def fill(net: Network, nodes: Sequence[int], mb: int) -> None:
    """Leaves the nodes stopped, with about this much state and without their first blocks."""
    configure(net, nodes, "state_sync.snapshots=off", f"storage.retain_bytes={10**12}")
    net.start(nodes)
    net.advance(nodes, 1)
    lines = net.directory / "early"
    lines.write_text(f"{EARLY_KEY}={EARLY_VALUE}\n")
    net.duet.run("submit", "--rpc", url(net, 0), lines)
    written_at, keys = net.height(0), mb * 10**6 // TX_BYTES
    start_full_load(net, keys)
    executed = "duet_executed_txs_total"
    net.wait_until(f"{mb} MB of state", lambda: metric(net, 0, executed) >= keys, LIMIT_S)
    assert net.load is not None
    net.load.kill()
    net.load.communicate()
    drained = "duet_mempool_txs"
    net.wait_until("the mempools", lambda: not any(metric(net, it, drained) for it in net.nodes))
    # Only now do they prune, since a full node that fell behind the load would be stranded.
    net.wait_until(
        "the full nodes", lambda: min(map(net.height, nodes)) + 2 >= net.height(0), LIMIT_S
    )
    net.end(nodes, signal.SIGTERM)
    configure(net, nodes, "storage.retain_bytes=0", "storage.retain_blocks=8")
    net.start(nodes)
    earliest = "duet_earliest_height"
    net.wait_until("pruning", lambda: all(metric(net, it, earliest) > written_at for it in nodes))
    net.end(nodes, signal.SIGTERM)
    configure(net, nodes, "storage.retain_blocks=0", "storage.retain_bytes=3GB")


def snapshots(net: Network, node: int) -> list[Path]:
    return sorted((net.home(node) / "data/snapshots").glob("*.snapshot"))


def falsify(snapshot: Path) -> None:
    with snapshot.open("r+b") as file:
        for offset in range(0, snapshot.stat().st_size - PIECE_BYTES, PIECE_BYTES):
            file.seek(offset)
            file.write(b"a lie")


def peak_memory_mb(net: Network, node: int) -> int:
    lines = Path("/proc", str(net.running[node].pid), "status").read_text().splitlines()
    return next(int(it.split()[1]) for it in lines if it.startswith("VmHWM")) * 1024 // 10**6


def become_a_validator(net: Network) -> None:
    net.duet.run("net", "--home", net.home(NEWCOMER), "join")
    net.wait_until(
        "the candidacy", lambda: all(net.call(it, "network")["candidates"] for it in net.nodes)
    )
    newcomer = node_id(net, NEWCOMER)
    for node in range(3):
        net.duet.run("net", "--home", net.home(node), "approve", newcomer)

    def is_active() -> bool:
        validators = net.call(NEWCOMER, "network")["validators"]
        return any(it["id"] == newcomer and it["status"] == "active" for it in validators)

    net.wait_until("its seat", is_active)


def join_once(duet: Duet, mb: int, rate: int) -> Json:
    flags = ["--full-nodes=3", "--config=storage.tx_index=false"]
    with localnet.network(duet, 4, flags) as net:
        others = range(NEWCOMER)
        say(f"{mb} MB: writing the state")
        fill(net, others, mb)
        # One snapshot soon, and then none, so that the liar's is the one that is fetched.
        height = json.loads(duet.run("verify", "--home", net.home(0), "--json"))["height"] + 50
        configure(net, others, "state_sync.snapshots=auto", f"state_sync.snapshot_blocks={height}")
        net.start(others)
        net.advance(others, 1)
        net.start_load(rate, TX_BYTES)
        say(f"{mb} MB: making the snapshots")
        net.wait_until("the snapshots", lambda: all(snapshots(net, it) for it in others), LIMIT_S)
        net.finish_load()
        net.end(others, signal.SIGTERM)
        configure(net, others, f"state_sync.snapshot_blocks={10**12}")
        net.start(others)
        net.advance(others, 1)
        # A node that starts would notice the damage, and discard the file.
        for snapshot in snapshots(net, LIAR):
            falsify(snapshot)
        net.start_load(rate, TX_BYTES)

        say(f"{mb} MB: joining")
        started = time.monotonic()
        start_newcomer(net, [BOOTNODE, LIAR])
        net.wait_until("the restore", lambda: net.height(NEWCOMER) >= height, LIMIT_S)
        restored_s = time.monotonic() - started
        net.wait_until(
            "the blocks since", lambda: net.height(NEWCOMER) + 5 >= net.height(0), LIMIT_S
        )
        level_s = time.monotonic() - started
        dropped = [it for it in net.log(NEWCOMER).read_text().splitlines() if "peer dropped" in it]
        require(bool(dropped), "the liar was not dropped")
        require(all(node_id(net, LIAR) in it for it in dropped), f"it dropped others: {dropped}")
        become_a_validator(net)
        require(list(net.values(NEWCOMER, [EARLY_KEY])) == [EARLY_VALUE], "the early key is lost")
        net.finish_load()
        # Four of five make a quorum, so the chain now goes on only if the newcomer votes.
        net.end([3], signal.SIGTERM)
        net.advance([0, 1, 2, NEWCOMER], 3)
        return {
            "snapshot_mb": round(snapshots(net, 0)[-1].stat().st_size / 10**6),
            "restored_s": round(restored_s, 1),
            "level_s": round(level_s, 1),
            "peak_memory_mb": peak_memory_mb(net, NEWCOMER),
        }


def join(args: argparse.Namespace) -> Json:
    duet = Duet(args.duet)
    results = [join_once(duet, mb, args.rate) for mb in sorted(args.mb)]
    fits = all(it["peak_memory_mb"] < MAX_MEMORY_MB for it in results)
    require(fits, f"the newcomer took over {MAX_MEMORY_MB} MB: {results}")
    paces = [it["restored_s"] / it["snapshot_mb"] for it in results]
    linear = all(larger <= smaller for smaller, larger in itertools.pairwise(paces))
    require(linear, f"the time grows faster than the state: {results}")
    return {"rate": args.rate, "joins": results}


def turn(net: Network, with_snapshots: bool, args: argparse.Namespace) -> Json:
    configure(net, net.nodes, f"state_sync.snapshots={'auto' if with_snapshots else 'off'}")
    # On a fast host, the blocks after an earlier turn's snapshot are pruned, so it is of no use.
    for node in net.nodes:
        shutil.rmtree(net.home(node) / "data/snapshots", ignore_errors=True)
    net.log(0).unlink()
    net.start(net.nodes)
    net.advance(net.nodes, 1)
    start_full_load(net, args.mb[0] * 10**6 // TX_BYTES)
    deadline, fetched = time.monotonic() + args.seconds, False
    while time.monotonic() < deadline:
        net.check_alive()
        if NEWCOMER in net.running:
            # What it does with the snapshot is no cost of the others.
            fetched = any(
                (net.home(NEWCOMER) / "data" / it).exists()
                for it in ("snapshots/fetched", "commits")
            )
            if fetched:
                net.end([NEWCOMER], signal.SIGKILL)
        elif with_snapshots and not fetched and snapshots(net, 0):
            start_newcomer(net, [])
        time.sleep(0.05)
    tps = net.finish_load()["tps"]
    require(fetched == with_snapshots, "no snapshot was fetched in the time; raise --seconds")
    net.end(net.nodes, signal.SIGTERM)
    shutil.rmtree(net.home(NEWCOMER) / "data", ignore_errors=True)
    result = {"tps": round(tps), "snapshots_made": net.log(0).read_text().count("snapshot made")}
    say(str(result))
    return result


def cost(args: argparse.Namespace) -> Json:
    flags = ["--full-nodes=3", "--config=storage.tx_index=false"]
    with localnet.network(Duet(args.duet), 4, flags) as net:
        fill(net, net.nodes, args.mb[0])
        # In this order, a steady drift of the host's speed cancels out.
        order = [False, True, True, False] * args.rounds
        turns = [(it, turn(net, it, args)) for it in order]
    without, with_them = ([result for it, result in turns if it == kind] for kind in (False, True))
    rates = [[it["tps"] for it in results] for results in (without, with_them)]
    means = [statistics.fmean(it) for it in rates]
    error = math.sqrt(sum(statistics.variance(it) / len(it) for it in rates))
    result = {
        "without": without,
        "with": with_them,
        "cost": round(1 - means[1] / means[0], 3),
        "standard_error": round(error / means[0], 3),
    }
    require(means[1] >= (1 - MAX_COST) * means[0], f"snapshots cost too much: {result}")
    return result


if __name__ == "__main__":
    parser = runs.arguments(__doc__)
    parser.add_argument("what", choices=["join", "cost"])
    parser.add_argument(
        "--mb",
        type=int,
        nargs="+",
        default=[100, 1000],
        help="the sizes of state; cost takes the first [default: 100 1000]",
    )
    parser.add_argument(
        "--rate",
        type=int,
        default=1000,
        help="1 kB transactions a second during a join [default: %(default)s]",
    )
    parser.add_argument(
        "--seconds", type=float, default=60, help="the length of a turn [default: %(default)s]"
    )
    # Like turns differ by a tenth or more, so one round cannot tell the limit from no cost at all.
    parser.add_argument(
        "--rounds", type=int, default=4, help="each has four turns [default: %(default)s]"
    )
    arguments = parser.parse_args()
    runs.main(lambda: {"join": join, "cost": cost}[arguments.what](arguments))
