#!/usr/bin/env python3
"""Runs four validators under steady load with retention on, and checks that they level off.

For each node, the mean of the run's last third may pass that of its middle third by 5%. Memory and
disk rise and fall with each compaction, so peaks are only reported: sampling hits or misses them.
"""

from __future__ import annotations

import argparse
import contextlib
import os
import signal
import statistics
import sys
import time
from pathlib import Path

import localnet
import runs
from localnet import Network
from runs import Duet, require

SAMPLE_GAP_S = 2
GROWTH_ALLOWED = 1.05
MEASURES = ("resident_mb", "open_files", "disk_mb")


def disk_bytes(directory: Path) -> int:
    total = 0
    for parent, _, names in os.walk(directory):
        for name in names:
            # Retention removes files while they are being counted.
            with contextlib.suppress(FileNotFoundError):
                total += Path(parent, name).stat().st_blocks * 512
    return total


def sample(net: Network, node: int) -> dict[str, int]:
    process = Path("/proc", str(net.running[node].pid))
    pages = int((process / "statm").read_text().split()[1])
    return {
        "resident_mb": pages * os.sysconf("SC_PAGE_SIZE") // 10**6,
        "open_files": len(list((process / "fd").iterdir())),
        "disk_mb": disk_bytes(net.home(node)) // 10**6,
    }


def watch(net: Network, seconds: float) -> list[list[dict[str, int]]]:
    """Each node's samples."""
    samples: list[list[dict[str, int]]] = [[] for _ in net.nodes]
    started = time.monotonic()
    while (elapsed := time.monotonic() - started) < seconds:
        net.check_alive()
        for node in net.nodes:
            samples[node].append(sample(net, node))
        if elapsed % 30 < SAMPLE_GAP_S:
            print(f"{elapsed:4.0f} s, node 0: {samples[0][-1]}", file=sys.stderr)
        time.sleep(SAMPLE_GAP_S)
    return samples


def level(values: list[int]) -> dict[str, float]:
    third = max(len(values) // 3, 1)
    middle, last = statistics.fmean(values[third:-third]), statistics.fmean(values[-third:])
    return {"middle": round(middle, 1), "last": round(last, 1), "peak": max(values)}


def soak(args: argparse.Namespace) -> dict[str, object]:
    config = [f"storage.retain_bytes={args.retain}", f"storage.tx_index={str(args.index).lower()}"]
    with localnet.network(Duet(args.duet), 4, [f"--config={setting}" for setting in config]) as net:
        net.start(net.nodes)
        net.advance(net.nodes, 1)
        net.start_load(args.rate, tx_bytes=1000)
        levels = [
            {measure: level([sample[measure] for sample in samples]) for measure in MEASURES}
            for samples in watch(net, 60 * args.minutes)
        ]
        load = net.finish_load()
        net.end(net.nodes, signal.SIGTERM)
        carried = load["tps"] > 0.95 * args.rate
        require(carried, f"the network did not carry the load: {load}, {levels}")
        for node in net.nodes:
            for measure, means in levels[node].items():
                grew = f"{measure} of node {node} is still growing: {levels}"
                require(means["last"] <= GROWTH_ALLOWED * means["middle"], grew)
            net.duet.run("verify", "--home", net.home(node))
    return {"minutes": args.minutes, "rate": args.rate, "nodes": levels, "load": load}


if __name__ == "__main__":
    parser = runs.arguments(__doc__)
    parser.add_argument(
        "--minutes", type=float, default=15, help="how long to run [default: %(default)s]"
    )
    parser.add_argument(
        "--rate", type=int, default=4000, help="1 kB transactions a second [default: %(default)s]"
    )
    parser.add_argument(
        "--retain",
        default="200MB",
        help="what each node keeps of its blocks [default: %(default)s]",
    )
    parser.add_argument("--index", action="store_true", help="index the transactions")
    runs.main(lambda: soak(parser.parse_args()))
