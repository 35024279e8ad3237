#!/usr/bin/env python3
"""Compares Duet with Commonware's simplex and CometBFT, in the lab (netlab.py) and on loopback.

The systems take turns, first at full load and then at fixed loads. A figure is the median of its
runs. The table and the plot cover every network that --out holds for this build of Duet, so the
networks can be measured one by one. Keep the host otherwise idle.

Exits with 1 if a target is missed, or if the cores were too busy for a figure to count. The lab
needs root, and Go for CometBFT.
"""

import argparse
import json
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path

import comet
import runs
import simplex
import versus_duet
import versus_report
from netlab import Network
from runs import BenchError, Duet, Json
from tcp import MAX_BUSY_SHARE
from trial import Load
from versus_report import COMETBFT, DUET, SIMPLEX, Comparison

Tuning = versus_duet.Tuning | simplex.Tuning | comet.Tuning

SIZES = {"lab": [7, 10], "loopback": [4, 10]}
LAB_RATIO, LOOPBACK_RATIO = 2.0, 1.5
PEER_TRIES = 3

# In the lab, TCP and Duet's pacing take some seconds to find the rate of the links.
LAB_PEAK, LAB_FIXED = Load(None, warmup=7, seconds=11), Load(None, warmup=4, seconds=5)
LOOPBACK_PEAK, LOOPBACK_FIXED = Load(None, warmup=3, seconds=6), Load(None, warmup=2, seconds=4)

# The lab of this size is the one plotted, so each system also runs at this share of its peak.
PLOTTED_SIZE, PLOTTED_SHARE = 7, 0.8

# A fixed load counts as carried from this share on. A short run's edges cost a few points.
CARRIED_SHARE = 0.9


class Bench:
    def __init__(self, args: argparse.Namespace) -> None:
        self.args, self.duet = args, Duet(args.duet)
        self.peer: Path = args.peer or simplex.build()
        self.cometbft: Path = args.cometbft or (comet.build() if "lab" in args.only else Path())

    def _run_once(self, one: Comparison, load: Load, tuning: Tuning) -> Json:
        network = Network([one.mbit] * one.validators) if one.mbit else None
        if isinstance(tuning, simplex.Tuning):
            return simplex.run(self.peer, one.validators, network, load, tuning)
        if isinstance(tuning, comet.Tuning):
            assert network
            return comet.run(self.cometbft, network, load, tuning)
        if network:
            # The peers' loads wait for their links. Duet's may start before them.
            load = replace(load, warmup=LAB_PEAK.warmup)
            return versus_duet.in_lab(self.duet, network, load, tuning)
        return versus_duet.on_loopback(self.duet, one.validators, load, tuning)

    def _run(self, one: Comparison, system: str, rate: int | None, tuning: Tuning) -> Json:
        """A peer's failure may be its harness's, so it gets another try. Duet does not."""
        peak, fixed = (LAB_PEAK, LAB_FIXED) if one.mbit else (LOOPBACK_PEAK, LOOPBACK_FIXED)
        load = replace(fixed if rate else peak, rate=rate)
        load = replace(load, seconds=self.args.seconds or load.seconds)
        for tries_left in reversed(range(1 if system == DUET else PEER_TRIES)):
            try:
                result = self._run_once(one, load, tuning)
                break
            except BenchError as error:
                runs.require(tries_left > 0, f"{system}, {one.name}: {error}")
                runs.say(f"{system} runs again: {error}")
        runs.require(result["tps"] > 0, f"{system}, {one.name}: nothing committed")
        line = f"{one.name}: {system}, offered {rate or 'all it takes'}: {result['tps']:.0f} tps"
        runs.say(line + (f", {result['client_latency_ms']['mean']:.0f} ms" if rate else ""))
        return result | {"system": system, "rate": rate, "tuning": asdict(tuning)}

    def _tuning(self, one: Comparison, system: str, rate: int | None) -> Tuning:
        """Where the flags leave a choice, each candidate gets a run that is not counted."""
        known: dict[str, Sequence[Tuning]] = {
            DUET: [versus_duet.Tuning()],
            SIMPLEX: simplex.tunings(one.validators, one.mbit, rate),
            COMETBFT: comet.tunings(one.validators, rate),
        }
        candidates = known[system] if self.args.tune else known[system][:1]
        if sizes := self.args.block_txs:
            sizes = [one.of(system, None)[0]["tuning"]["block_txs"]] if rate else sizes
            candidates = [replace(each, block_txs=size) for each in candidates for size in sizes]
        if len(candidates) == 1:
            return candidates[0]

        def cost(tuning: Tuning) -> float:
            runs.say(f"{system} tries {tuning}")
            result = self._run(one, system, rate, tuning)
            return float(result["client_latency_ms"]["mean"] if rate else -result["tps"])

        return min(dict.fromkeys(candidates), key=cost)

    def compare(self, validators: int, mbit: float | None) -> Comparison:
        one = Comparison(validators, mbit, self.duet.build)

        def alternate(turns: Sequence[tuple[str, int | None]]) -> None:
            tunings = {turn: self._tuning(one, *turn) for turn in dict.fromkeys(turns)}
            for _ in range(self.args.runs):
                one.runs += [self._run(one, *turn, tuning) for turn, tuning in tunings.items()]

        alternate([(system, None) for system in one.systems])
        turns = [(system, one.common_rate(system)) for system in one.systems]
        for system in one.systems if mbit and validators == PLOTTED_SIZE else ():
            turns += [(system, round(PLOTTED_SHARE * one.tps(system).median))]
        alternate(turns)
        return one


def judge(one: Comparison) -> list[bool]:
    row, peer = runs.row, one.best_peer()
    rate, ratio = one.common_rate(DUET), one.tps(DUET).median / one.tps(peer).median
    print(one.name)
    met = [row(f"Duet's peak over {peer}'s", ratio, low=LAB_RATIO if one.mbit else LOOPBACK_RATIO)]
    own, other = (one.latency(system, rate).median for system in (DUET, peer))
    met += [row(f"client latency at {rate} tps against {peer}'s, ms", own, high=round(other, 1))]
    for system in (DUET, peer):
        carried = one.tps(system, rate).median / rate
        met += [row(f"share of that load carried by {system}", carried, low=CARRIED_SHARE)]
    for system in one.systems if one.mbit else ():
        busiest = one.busiest(system)
        met += [row(f"share of the cores in use, {system}", busiest, high=MAX_BUSY_SHARE)]
    return met


def report(out: Path, build: str, plot: Path | None) -> None:
    saved = [Comparison(**json.loads(path.read_text())) for path in out.glob("*-validators.json")]
    saved = [one for one in saved if one.build == build]
    saved.sort(key=lambda one: (one.mbit is None, one.validators, one.mbit))
    table = versus_report.table(saved)
    (out / "table.md").write_text(table, encoding="utf-8")
    print(f"\n{table}")
    plot = plot or out / "plot.svg"
    plot.parent.mkdir(parents=True, exist_ok=True)
    plot.write_text(versus_report.plot(max(saved, key=lambda one: len(one.runs))))


def parse() -> argparse.Namespace:
    parser = runs.arguments(__doc__, "versus")
    add = parser.add_argument
    add("--peer", type=Path, metavar="FILE", help="simplex's binary [default: build it]")
    add("--cometbft", type=Path, metavar="FILE", help="its binary [default: build it]")
    add("--only", choices=SIZES, nargs="+", default=list(SIZES), help="[default: both]")
    sizes = "[default: 7 and 10 in the lab, 4 and 10 on loopback]"
    add("--validators", type=int, nargs="+", metavar="N", help=sizes)
    rates = "the lab's links: one rate, or one for each size [default: 100]"
    add("--mbit", type=float, nargs="+", default=[100], help=rates)
    blocks = "give each system the best of these block sizes [default: each its own]"
    add("--block-txs", type=int, nargs="+", metavar="N", help=blocks)
    add("--tune", action="store_true", help="first try the peers' other settings; takes longer")
    add("--seconds", type=int, metavar="S", help="of each run, after warm-up [default: 4 to 11]")
    add("--runs", type=int, default=3, metavar="N", help="for each figure [default: 3]")
    add("--plot", type=Path, metavar="FILE", help="the SVG [default: plot.svg under --out]")
    args = parser.parse_args()
    if min(args.validators or [4]) < 4:
        parser.error("--validators must be at least 4")
    if (
        min(
            args.runs,
            *args.mbit,
            *args.block_txs or [],
            1 if args.seconds is None else args.seconds,
        )
        <= 0
    ):
        parser.error("--runs, --mbit, --block-txs and --seconds must be above 0")
    if len(args.mbit) not in (1, len(args.validators or SIZES["lab"])):
        parser.error("--mbit takes one rate, or one for each number of validators")
    return args


def command() -> None:
    args = parse()
    bench, met = Bench(args), []
    for where in args.only:
        for index, validators in enumerate(args.validators or SIZES[where]):
            mbit = args.mbit[index % len(args.mbit)] if where == "lab" else None
            one = bench.compare(validators, mbit)
            runs.save(args.out / f"{where}-{validators}-validators.json", asdict(one))
            met += judge(one)
    report(args.out, bench.duet.build, args.plot)
    runs.require(all(met), f"{met.count(False)} of {len(met)} targets were missed")


if __name__ == "__main__":
    runs.main(command)
