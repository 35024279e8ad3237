#!/usr/bin/env python3
"""Compares this build with the first release, under a light load and with small transactions.

The builds take turns, and a figure is the median of its runs. Exits with 1 if a target is missed.
The light load runs in the lab (netlab.py), which needs root. Keep the host otherwise idle.
"""

import statistics
from collections.abc import Callable
from functools import partial
from pathlib import Path

import runs
import upgrade
import versus_duet
from netlab import Network
from runs import Duet, Json, row
from trial import Load

LIGHT_NETWORK, LIGHT_LOAD = Network([100] * 7), Load(700, warmup=7, seconds=8)
SMALL_FLAGS = ("--load=max", "--tx-bytes=100", "--duration=14s", "--warmup=6s")

Run = Callable[[], dict[str, float]]


def alternate(turns: dict[str, Run], rounds: int) -> dict[str, dict[str, float]]:
    """Prints each figure's median and range, and returns the medians."""
    results = [{name: run() for name, run in turns.items()} for _ in range(rounds)]
    medians: dict[str, dict[str, float]] = {name: {} for name in turns}
    for name in turns:
        for figure in results[0][name]:
            values = [result[name][figure] for result in results]
            middle = medians[name][figure] = statistics.median(values)
            print(f"{name}: {figure} {middle:.6g} ({min(values):.6g} to {max(values):.6g})")
    return medians


def light_load(new: Duet, old: Duet, rounds: int) -> list[bool]:
    def run(duet: Duet) -> dict[str, float]:
        result = versus_duet.in_lab(duet, LIGHT_NETWORK, LIGHT_LOAD, versus_duet.Tuning())
        return {"ms": result["client_latency_ms"]["mean"], "cores": result["validator_cores"]}

    found = alternate({"new": partial(run, new), "old": partial(run, old)}, rounds)
    cpu = found["new"]["cores"] / found["old"]["cores"]
    return [
        row("light load: client latency, ms", found["new"]["ms"], high=380),
        row("light load: share of the old build's CPU time", cpu, high=0.5),
    ]


def small_transactions(new: Duet, old: Duet, rounds: int) -> list[bool]:
    def run(duet: Duet, *flags: str) -> dict[str, float]:
        result: Json = duet.result(["devnet", *SMALL_FLAGS, *flags])
        return {"tps": result["tps"]}

    indexed = partial(run, new, "--config=storage.tx_index=true")
    turns: dict[str, Run] = {"new": partial(run, new), "old": partial(run, old), "indexed": indexed}
    tps = {name: figures["tps"] for name, figures in alternate(turns, rounds).items()}
    return [
        row("100 bytes: times the old build's tps", tps["new"] / tps["old"], low=2),
        row("100 bytes: share of the tps left with the index", tps["indexed"] / tps["new"]),
    ]


PARTS = {"light": light_load, "small": small_transactions}


def command() -> None:
    parser = runs.arguments(__doc__)
    add = parser.add_argument
    add("--old", type=Path, metavar="FILE", help="the first release's binary [default: build it]")
    add("--only", choices=PARTS, nargs="+", default=list(PARTS), help="[default: both]")
    add("--runs", type=int, default=3, metavar="N", help="for each figure [default: 3]")
    args = parser.parse_args()
    if args.runs < 1:
        parser.error("--runs must be above 0")
    new, old = Duet(args.duet), Duet(args.old or upgrade.build_first_release(optimised=True))
    met = [each for name in args.only for each in PARTS[name](new, old, args.runs)]
    runs.require(all(met), f"{met.count(False)} of {len(met)} targets were missed")


if __name__ == "__main__":
    runs.main(command)
