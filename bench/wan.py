#!/usr/bin/env python3
"""Simulates the tuned profile across the world: targets, lines, faults and steps.

Finished runs are kept in --out and are not repeated. Exits with 1 if a target is missed.
"""

import json
from collections.abc import Callable
from pathlib import Path

import runs
from runs import BenchError, Duet, Json, row

Simulate = Callable[..., Json]

# Ten Gbit/s, sixteen cores, and a local NVMe disk.
FAST_HOST = ("host_mbit_s=10000", "cpus=16", "disk_mbit_s=15000", "sync_us=100")

# Each takes one thing away from the tuned profile.
ABLATION = (
    "stripes=1",
    "stripes=8",
    "stream_chunks=false",
    "propose_on_header=false",
    "pacing=false",
    "early_precommit=false",
    "route_votes=false",
    "refine_ring=false",
    "flows=1",
)
# These matter only where a node has few links, or the ring few places.
SMALL_ABLATION = ("refine_ring=false", "flows=1")


def targets(simulate: Simulate) -> list[bool]:
    peak, paper = simulate(100), simulate(100, "--profile=paper")
    busy, quiet, large = simulate(100, "--load=45000"), simulate(100, "--load=1000"), simulate(300)
    sent = {kind: figures["mb_per_s"] for kind, figures in large["sent_per_node"].items()}
    control = 1 - (sent["chunks"] + sent["transactions"]) / sum(sent.values())
    return [
        row("N=100: tps", peak["tps"], low=55_000),
        row("N=100: times the paper profile", peak["tps"] / paper["tps"], low=2.5),
        row("N=100: copies of a block per node", peak["copies_per_node"], high=1.1),
        row("N=100, 45k offered: tps", busy["tps"], low=44_000),
        row("N=100, 45k offered: latency, ms", runs.mean_latency_ms(busy), high=409),
        row("N=100, 45k offered: client latency, ms", busy["client_latency_ms"]["mean"], high=642),
        row("N=100, 1k offered: latency, ms", runs.mean_latency_ms(quiet), high=265),
        row("N=100, 1k offered: client latency, ms", quiet["client_latency_ms"]["mean"], high=400),
        row("N=10: tps", simulate(10)["tps"], low=55_000),
        row("N=300: share of N=100's tps", large["tps"] / peak["tps"], low=0.85),
        row(
            "N=300: checks per node and height", large["signature_checks_per_node_height"], high=25
        ),
        row("N=300: share of bytes in votes and control", control, high=0.1),
    ]


def crashes(simulate: Simulate) -> list[bool]:
    whole = simulate(100)["tps"]
    return [
        row(
            f"{kind} {percent}% down{note}: share of tps",
            simulate(100, f"--crash={kind}:{percent}%", *flags)["tps"] / whole,
            low=share,
        )
        for note, flags in (("", ()), (", pulls alone", ("--set=avoid_absent=false",)))
        for percent, share in ((10, 0.8), (33, 0.5))
        for kind in ("random", "region")
    ]


def slow_validators(simulate: Simulate) -> list[bool]:
    def tps(validators: int, *flags: str) -> float:
        return float(simulate(validators, "--duration=90s", "--warmup=30s", *flags)["tps"])

    return [
        row(
            f"N={validators}, {percent}% {' and '.join(kinds)}: share of tps",
            tps(validators, *(f"--{kind}=random:{percent}%" for kind in kinds)) / tps(validators),
            low=share,
        )
        for validators in (10, 100)
        for percent, share in ((10, 0.8), (33, 0.5))
        for kinds in (["slow-proposers"], ["late-relays"], ["slow-proposers", "late-relays"])
    ]


def lines(simulate: Simulate) -> list[bool]:
    def share(validators: int, mbit: int, *flags: str) -> float:
        # A host with a faster line than an m4.xlarge has a faster disk too.
        disk = f"--set=model.disk_mbit_s={1.5 * mbit if mbit > 750 else 750:g}"
        # Blocks on slow lines are few, and a run needs some dozens.
        times = ["--duration=60s", "--warmup=20s"] if mbit < 200 else []
        rate = f"--set=model.host_mbit_s={mbit}"
        return float(simulate(validators, rate, disk, *times, *flags)["mb_per_s"]) * 8 / mbit

    slow = share(100, 750, "--slow-hosts=random:20%", "--duration=48s", "--warmup=36s")
    met = [
        row(f"N={validators}, {mbit} Mbit/s: share of the link", share(validators, mbit), low=0.75)
        for validators in (30, 100)
        for mbit in (50, 100, 200, 2500)
    ]
    for validators in (100, 300):
        # A long ring takes longer to find its rate.
        peak = simulate(validators, *(["--warmup=12s"] if validators > 100 else []))
        met += [row(f"N={validators}: tps", peak["tps"], low=75_000)]
        met += [row(f"N={validators}: latency, ms", runs.mean_latency_ms(peak), high=900)]
    fast = simulate(100, *(f"--set=model.{key}" for key in FAST_HOST), "--duration=11s")
    return [
        *met,
        row("N=100, a fifth at a quarter: share of the link", slow, low=0.65),
        row("N=100, 10 Gbit/s: MB/s", fast["mb_per_s"], low=500),
        row("N=100, 10 Gbit/s: latency, ms", runs.mean_latency_ms(fast), high=1000),
    ]


def ablation(simulate: Simulate) -> list[bool]:
    print(f"{'N=100':<26}{'peak tps':>10}{'ms':>8}{'ms at 10k tps':>16}")
    for setting in ("", *ABLATION):
        flags = [f"--set={setting}"] if setting else []
        peak, light = simulate(100, *flags), simulate(100, "--load=10000", *flags)
        peak_ms, light_ms = runs.mean_latency_ms(peak), runs.mean_latency_ms(light)
        print(f"{setting or 'tuned':<26}{peak['tps']:>10.0f}{peak_ms:>8.0f}{light_ms:>16.0f}")
    print(f"{'small networks':<26}{'N=4 tps':>10}{'N=10 tps':>10}{'client ms, N=10 at 1k':>23}")
    for setting in ("", *SMALL_ABLATION):
        flags = [f"--set={setting}"] if setting else []
        four, ten = simulate(4, *flags)["tps"], simulate(10, *flags)["tps"]
        client_ms = simulate(10, "--load=1000", *flags)["client_latency_ms"]["mean"]
        print(f"{setting or 'tuned':<26}{four:>10.0f}{ten:>10.0f}{client_ms:>23.0f}")
    return []


PARTS = {
    "targets": targets,
    "lines": lines,
    "crashes": crashes,
    "slow": slow_validators,
    "ablation": ablation,
}


def command() -> None:
    parser = runs.arguments(__doc__, "wan")
    parser.add_argument("--only", choices=PARTS, help="[default: all]")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rtt", type=Path, metavar="FILE", help="[default: ten AWS regions]")
    args = parser.parse_args()
    duet = Duet(args.duet)
    directory = args.out / f"{duet.build}-{args.rtt.stem if args.rtt else 'aws'}-seed{args.seed}"

    def simulate(validators: int, *flags: str) -> Json:
        name = "_".join([f"n{validators}", *(flag.lstrip("-") for flag in flags)])
        path = directory / f"{name}.json"
        if not path.exists():
            runs.say(f"simulating {name}")
            # Full load takes some seconds to find its rate, and a light one to open TCP's windows.
            light = any(flag.startswith("--load") for flag in flags)
            times = (
                ["--duration=20s", "--warmup=12s"] if light else ["--duration=20s", "--warmup=8s"]
            )
            given = {flag.partition("=")[0] for flag in flags}
            times = [flag for flag in times if flag.partition("=")[0] not in given]
            network = [f"--validators={validators}", f"--seed={args.seed}"]
            network += [f"--rtt={args.rtt}"] if args.rtt else []
            runs.save(path, duet.result(["sim", *network, *times, *flags]))
        result: Json = json.loads(path.read_text())
        return result

    print("All figures are simulated.")
    met = [m for name, part in PARTS.items() if args.only in (None, name) for m in part(simulate)]
    print(duet.run("report", directory, "--out", args.out / "report.html"), end="")
    if not all(met):
        raise BenchError(f"{met.count(False)} of {len(met)} targets were missed")


if __name__ == "__main__":
    runs.main(command)
