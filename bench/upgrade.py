#!/usr/bin/env python3
"""Upgrades a loaded network of the first release, as docs/upgrades.md says, and loses no write.

Four validators and a full node start on the first release. The validators move to this build one
by one, and then start its rules. The full node, left behind, must stop and say why, and go on once
it is upgraded too. Then the validators change a setting, and one replaces its keys.
"""

from __future__ import annotations

import argparse
import signal
import subprocess
import tempfile
import time
from pathlib import Path

import localnet
import runs
from chaos import TIMERS, Writers, check_logs, check_writes
from localnet import Network
from runs import ROOT, Duet, require, say

FIRST_RELEASE = "a37e064"
VALIDATORS = range(4)
FULL_NODE = 4

# What either build logs about a peer that sends what it does not know.
MISUNDERSTANDINGS = ("does not decode", "malformed", "invalid")


def build_first_release(optimised: bool = False) -> Path:
    target = ROOT / "target" / "first-release"
    with tempfile.TemporaryDirectory() as source:
        archive = ["git", "archive", FIRST_RELEASE]
        files = subprocess.run(archive, cwd=ROOT, stdout=subprocess.PIPE, check=False)
        require(
            files.returncode == 0, f"this clone lacks {FIRST_RELEASE}; pass a binary with --old"
        )
        subprocess.run(["tar", "-x", "-C", source], input=files.stdout, check=True)
        build = ["cargo", "build", "--locked", "--bin", "duet", "--target-dir", str(target)]
        build += ["--release"] if optimised else []
        built = subprocess.run(build, cwd=source, check=False)
        require(built.returncode == 0, "the first release did not build; pass a binary with --old")
    return target / ("release" if optimised else "debug") / "duet"


def run_for(net: Network, writers: Writers, seconds: float, what: str) -> None:
    """All nodes must stay on one chain, which takes writes."""
    written = len(writers.acknowledged)
    time.sleep(seconds)
    net.wait_until("a write", lambda: len(writers.acknowledged) > written)
    say(f"{what}: height {net.advance(list(net.running), 5)}")


def ask(net: Network, node: int, *args: str) -> None:
    say(f"  node {node}: " + net.duet.run("net", *args, "--home", net.home(node)).strip())


def replace_builds(net: Network, new: Duet, writers: Writers, mixed_s: float) -> None:
    net.duet = new
    for node in VALIDATORS:
        net.end([node], signal.SIGTERM)
        net.start([node])
        run_for(net, writers, mixed_s, f"{node + 1} of 4 upgraded")
        if node < 2:
            # Short of a quorum, a vote must not trouble the nodes that are still old.
            ask(net, node, "upgrade")
    for node in net.nodes:
        for line in net.log(node).read_text().splitlines():
            require(not any(it in line for it in MISUNDERSTANDINGS), f"node {node} logged: {line}")


def start_new_rules(net: Network) -> str:
    """Returns the last words of the node that is too old."""
    left_behind = net.running.pop(FULL_NODE)
    try:
        ask(net, 2, "upgrade")
        net.wait_until(
            "the new rules",
            lambda: all(net.call(node, "network")["rules"] == 2 for node in VALIDATORS),
        )
        net.wait_until("the old node to stop", lambda: left_behind.poll() is not None)
    finally:
        left_behind.kill()
        left_behind.wait()
    last_words = net.log(FULL_NODE).read_text().splitlines()[-1]
    require("same versions" in last_words, f"the old node stopped with: {last_words}")
    net.start([FULL_NODE])
    return last_words


def upgrade(args: argparse.Namespace) -> dict[str, object]:
    new, old = Duet(args.duet), Duet(args.old or build_first_release())
    flags = ["--full-nodes", "1", *(f"--set=consensus.{timer}" for timer in TIMERS)]
    with localnet.network(old, len(VALIDATORS), flags) as net:
        net.nodes = range(FULL_NODE + 1)
        net.start(net.nodes)
        net.advance(net.nodes, 1)
        first_block = net.call(0, "commit?height=1")["signed_header"]["commit"]["block_id"]["hash"]
        net.start_load(args.rate, tx_bytes=250)
        writers = Writers(net)
        run_for(net, writers, args.mixed_s, "the first release")
        replace_builds(net, new, writers, args.mixed_s)
        last_words = start_new_rules(net)
        run_for(net, writers, 0, "the new rules")
        for node in range(3):
            ask(net, node, "set", "consensus.max_block_bytes=20MB")
        ask(net, 3, "rekey")
        run_for(net, writers, args.mixed_s, "new settings and keys")
        writers.stop()
        keys, load = list(writers.acknowledged), net.finish_load()
        height = net.advance(net.nodes, 2)
        check_writes(net, net.nodes, keys)
        for node in net.nodes:
            found = net.call(node, "commit?height=1")["signed_header"]["commit"]["block_id"]["hash"]
            require(found == first_block, f"node {node} has another first block")
        net.end(net.nodes, signal.SIGTERM)
        check_logs(net)
        for node in net.nodes:
            new.run("verify", "--home", net.home(node))
    return {
        "height": height,
        "acknowledged_writes": len(keys),
        "old_node": last_words,
        "load": load,
    }


if __name__ == "__main__":
    parser = runs.arguments(__doc__)
    parser.add_argument(
        "--old", type=Path, metavar="FILE", help=f"the old binary [default: build {FIRST_RELEASE}]"
    )
    parser.add_argument(
        "--mixed-s", type=float, default=5, help="seconds for each stage [default: %(default)s]"
    )
    parser.add_argument(
        "--rate", type=int, default=1000, help="transactions a second [default: %(default)s]"
    )
    runs.main(lambda: upgrade(parser.parse_args()))
