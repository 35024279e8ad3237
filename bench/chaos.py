#!/usr/bin/env python3
"""Kills, pauses and partitions real validators under load, and checks that nothing is lost.

After every round all nodes must be level again by themselves, on the same chain, and hold every
write that any node acknowledged. No node may have seen a key sign twice.
"""

from __future__ import annotations

import argparse
import collections
import itertools
import random
import signal
import statistics
import sys
import threading
import time
from collections.abc import Sequence

import localnet
import runs
from localnet import Network, NoAnswer
from partition import Switchboard
from runs import Duet, require

FAULTS = ("kill one", "kill a third", "kill all", "pause", "partition", "partition with resets")

# Short timers put more failed rounds, and so more locks and re-proposals, into each second.
TIMERS = ("delta_ms=200", "tree_timer_ms=400", "heartbeat_ms=300", "min_block_gap_ms=80")

# What a node logs on seeing two conflicting signatures, or one of its own that it has forgotten.
ALARMS = ("signed conflicting", "no record of", "stopped signing", "panicked")


class Writers:
    """Clients that remember each write whose commit a node acknowledged."""

    def __init__(self, net: Network) -> None:
        self.acknowledged: list[str] = []
        self._net = net
        self._numbers = itertools.count()
        self._stop = threading.Event()
        for node in net.nodes:
            threading.Thread(target=self._write, args=(node,), daemon=True).start()

    def _write(self, node: int) -> None:
        while not self._stop.wait(0.4):
            key = f"chaos{next(self._numbers)}"
            tx = f"{key}=value of {key}".encode().hex()
            try:
                reply = self._net.call(node, f"broadcast_tx_commit?tx=0x{tx}")
            except NoAnswer:
                continue
            if reply["check_tx"]["code"] == reply["tx_result"]["code"] == 0:
                self.acknowledged.append(key)

    def stop(self) -> None:
        self._stop.set()


def check_writes(net: Network, nodes: Sequence[int], keys: Sequence[str]) -> None:
    for node in nodes:
        for key, found in zip(keys, net.values(node, keys), strict=True):
            require(found == f"value of {key}", f"node {node} lost the acknowledged write {key}")


def check_logs(net: Network) -> None:
    for node in net.nodes:
        for line in net.log(node).read_text().splitlines():
            require(not any(alarm in line for alarm in ALARMS), f"node {node} logged: {line}")


def choose_victims(fault: str, size: int, rng: random.Random) -> list[int]:
    # A third is either the most that the others can do without, or one more.
    third = (size - 1) // 3 + rng.randint(0, 1)
    counts = {"kill one": 1, "kill a third": third, "kill all": size}
    return rng.sample(range(size), counts.get(fault, rng.randint(1, size // 2)))


def strike(net: Network, board: Switchboard, fault: str, victims: list[int], hold_s: float) -> None:
    if fault.startswith("kill"):
        net.end(victims, signal.SIGKILL)
    elif fault == "pause":
        net.send_signal(victims, signal.SIGSTOP)
    else:
        board.split(victims, reset=fault.endswith("resets"))
    time.sleep(hold_s)
    others = [node for node in net.nodes if node not in victims]
    if 3 * len(others) > 2 * len(net.nodes):
        net.advance(others, 2)
    if fault.startswith("kill"):
        net.start(victims)
    elif fault == "pause":
        net.send_signal(victims, signal.SIGCONT)
    else:
        board.heal()


def run_rounds(net: Network, board: Switchboard, args: argparse.Namespace) -> dict[str, object]:
    rng, writers, checked = random.Random(args.seed), Writers(net), 0
    recoveries_s: dict[str, list[float]] = collections.defaultdict(list)
    faults = itertools.chain.from_iterable(
        rng.sample(FAULTS, len(FAULTS)) for _ in itertools.count()
    )
    for number, fault in zip(range(1, args.rounds + 1), faults, strict=False):
        victims = choose_victims(fault, len(net.nodes), rng)
        print(f"round {number}: {fault} {sorted(victims)}", end="", file=sys.stderr, flush=True)
        strike(net, board, fault, victims, hold_s=rng.uniform(0, 1.5))
        since, keys = time.monotonic(), writers.acknowledged[checked:]
        height = net.advance(net.nodes, 2)
        recoveries_s[fault].append(time.monotonic() - since)
        print(f", level at {height} after {recoveries_s[fault][-1]:.1f} s", file=sys.stderr)
        check_writes(net, net.nodes, keys)
        check_logs(net)
        checked += len(keys)
    writers.stop()
    keys = list(writers.acknowledged)
    require(len(keys) > 0, "no write was ever acknowledged")
    height = net.advance(net.nodes, 1)
    check_writes(net, net.nodes, keys)
    recovery_s = {
        fault: {"median": round(statistics.median(times), 1), "max": round(max(times), 1)}
        for fault, times in sorted(recoveries_s.items())
    }
    return {"height": height, "acknowledged_writes": len(keys), "recovery_s": recovery_s}


def chaos(args: argparse.Namespace) -> dict[str, object]:
    flags = ["--profile", args.profile, *(f"--set=consensus.{timer}" for timer in TIMERS)]
    with localnet.network(Duet(args.duet), args.validators, flags) as net:
        board = Switchboard(net)
        net.start(net.nodes)
        net.advance(net.nodes, 1)
        net.start_load(args.rate, tx_bytes=250)
        outcome = run_rounds(net, board, args)
        load = net.finish_load()
        net.end(net.nodes, signal.SIGTERM)
        check_logs(net)
        for node in net.nodes:
            net.duet.run("verify", "--home", net.home(node))
    settings = {key: value for key, value in vars(args).items() if key != "duet"}
    return {**settings, **outcome, "load": load}


if __name__ == "__main__":
    parser = runs.arguments(__doc__)
    parser.add_argument(
        "--rounds", type=int, default=200, help="6 show each fault once [default: %(default)s]"
    )
    parser.add_argument("--validators", type=int, default=7, choices=range(4, 20), metavar="4..19")
    parser.add_argument(
        "--rate", type=int, default=1000, help="transactions a second [default: %(default)s]"
    )
    parser.add_argument("--profile", default="tuned", choices=["tuned", "paper"])
    parser.add_argument(
        "--seed",
        type=int,
        default=1,
        help="decides the faults and the victims [default: %(default)s]",
    )
    runs.main(lambda: chaos(parser.parse_args()))
