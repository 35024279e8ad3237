#!/usr/bin/env python3
"""Runs Duet and Commonware's simplex (bench/peer) in turn on this host, with the same work.

Each gets its best block size at full load. Both then carry half of the lower peak, to compare
latency. Keep the host otherwise idle, and read the figures as ratios.
"""

import json
import subprocess
import tempfile
from pathlib import Path

import runs
from runs import BenchError, Duet, Json

PEER_TRIES = 3


def build_peer() -> Path:
    package = runs.ROOT / "bench" / "peer"
    build = ["cargo", "build", "--release", "--locked", "--target-dir", str(package / "target")]
    if subprocess.run(build, cwd=package, check=False).returncode != 0:
        raise BenchError("the peer did not build; pass its binary with --peer")
    return package / "target" / "release" / "duet-peer-bench"


def run_peer(binary: Path, validators: int, block_txs: int, rate: int | None, seconds: int) -> Json:
    """The harness retransmits nothing, so a link that is late at the start can spoil a run."""
    flags = [f"--validators={validators}", f"--block-txs={block_txs}", f"--seconds={seconds}"]
    flags += [f"--rate={rate}"] if rate else []
    for _ in range(PEER_TRIES):
        with tempfile.TemporaryDirectory(dir="/var/tmp") as directory:
            line = [str(binary), *flags, f"--dir={directory}"]
            done = subprocess.run(line, capture_output=True, text=True, check=False)
        result: Json = json.loads(done.stdout) if done.returncode == 0 else {"tps": 0}
        if result["tps"]:
            return result
        runs.say(f"the peer committed nothing: {done.stderr[:500]}")
    raise BenchError(f"the peer failed {PEER_TRIES} times; is this host busy?")


def run_duet(duet: Duet, validators: int, block_txs: int, rate: int | None, seconds: int) -> Json:
    flags = [f"--validators={validators}", f"--block-bytes={block_txs * 1000}", "--app=null"]
    return duet.result(["devnet", *flags, f"--load={rate or 'max'}", f"--duration={seconds}s"])


def command() -> None:
    parser = runs.arguments(__doc__, "versus")
    parser.add_argument("--peer", type=Path, metavar="FILE", help="its binary [default: build it]")
    parser.add_argument("--validators", type=int, nargs="+", default=[4, 10], metavar="N")
    parser.add_argument(
        "--block-txs", type=int, nargs="+", default=[3000, 10000, 25000], metavar="N"
    )
    parser.add_argument("--seconds", type=int, default=15, metavar="S", help="of each run")
    args = parser.parse_args()
    duet, peer = Duet(args.duet), args.peer or build_peer()

    def measure(system: str, validators: int, block_txs: int, rate: int | None) -> Json:
        setup = (validators, block_txs, rate, args.seconds)
        result = run_duet(duet, *setup) if system == "duet" else run_peer(peer, *setup)
        name = f"{system}-n{validators}-block{block_txs}-{rate or 'max'}"
        runs.save(args.out / f"{name}.json", result)
        runs.say(f"{name}: {result['tps']:.0f} tps, {runs.mean_latency_ms(result):.0f} ms")
        return result

    for validators in args.validators:
        best: dict[str, tuple[float, int]] = {"duet": (0, 0), "simplex": (0, 0)}
        for block_txs in args.block_txs:
            for system, before in best.items():
                tps = measure(system, validators, block_txs, None)["tps"]
                best[system] = max(before, (tps, block_txs))
        rate = int(min(best.values())[0] / 2)
        print(f"{validators} validators: {best['duet'][0] / best['simplex'][0]:.2f} times simplex")
        for system, (tps, block_txs) in best.items():
            result = measure(system, validators, block_txs, rate)
            print(
                f"  {system}: {tps:.0f} tps with blocks of {block_txs}; at {rate} tps,"
                f" {runs.mean_latency_ms(result):.0f} ms from proposal"
                f" and {result['client_latency_ms']['mean']:.0f} ms from submission"
            )


if __name__ == "__main__":
    runs.main(command)
