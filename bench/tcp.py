#!/usr/bin/env python3
"""Loads real validators fully in the lab (netlab.py), and simulates the same networks.

Exits with 1 if a target is missed, or if the cores were too busy for a figure to count. Needs root.
"""

import argparse
import json
import subprocess
import tempfile
import threading
import time
from dataclasses import dataclass, replace
from pathlib import Path

import netlab
import runs
from netlab import Lab, Network, address
from runs import BenchError, Duet, Json

MAX_BUSY_SHARE = 0.75
DIP_SECONDS, RECOVERY_SECONDS = 20, 10
START_SECONDS = 4


@dataclass(frozen=True)
class Case:
    """`share` is the least share of the link that must commit."""

    share: float
    tcp: str = "tuned"
    loss: float = 0
    slow_host: bool = False
    dips: bool = False


CASES = {
    "tuned": Case(0.78),
    "stock": Case(0.78, tcp="stock"),
    "loss": Case(0.70, loss=0.001),
    "stock-loss": Case(0.70, tcp="stock", loss=0.001),
    "slow": Case(0.65, slow_host=True),
    "stock-slow": Case(0.65, tcp="stock", slow_host=True),
    "dip": Case(0, dips=True),
}


def cpu_ticks() -> tuple[int, int]:
    """The ticks for which this machine's cores have been busy, and all ticks."""
    ticks = [int(word) for word in Path("/proc/stat").read_text().split()[1:9]]
    return sum(ticks) - ticks[3] - ticks[4], sum(ticks)


def start_validators(lab: Lab, duet: Duet, folder: Path, args: argparse.Namespace) -> list[int]:
    """Returns their process ids."""
    homes = [folder / f"node{host}" for host in range(lab.clients)]
    for host, home in enumerate(homes):
        config = [f"rpc.listen={address(host)}:26657", "shards.pin=false", "app.kind=null"]
        config += ["storage.tx_index=false", "storage.retain_bytes=300MB", *args.config]
        entry = ["--name", home.name, "--region", lab.region(host)]
        entry += ["--address", f"{address(host)}:26656"]
        duet.run("init", "--home", home, *entry, *(f"--config={key}" for key in config))
    flags = ["--chain-id=lab", f"--rtt={args.rtt}", *(f"--set={key}" for key in args.set)]
    genesis = duet.run("genesis", *homes, *flags, "--out", "-")
    pids = []
    for host, home in enumerate(homes):
        (home / "genesis.json").write_text(genesis)
        log = lab.enter_context((args.out / f"{home.name}.log").open("w"))
        pids += [lab.start(host, [*lab.pin(host), duet.binary, "run", "--home", home], log).pid]
    time.sleep(START_SECONDS)
    return pids


def load_command(lab: Lab, duet: Duet, rate: object) -> list[str]:
    rpcs = ",".join(f"{address(host)}:26657" for host in range(lab.clients))
    flags = [f"--rpc={rpcs}", f"--rate={rate}", "--json"]
    return [*lab.on(lab.clients), str(duet.binary), "load", *flags]


def failed_rounds(lab: Lab, host: int) -> int:
    url = f"http://{address(host)}:26657/metrics"
    command = [*lab.on(lab.clients), "curl", "--silent", "--noproxy", "*", url]
    page = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return next(int(line.split()[1]) for line in page.splitlines() if line.startswith("duet_fail"))


def times(case: Case, args: argparse.Namespace) -> list[str]:
    seconds = args.warmup + args.seconds + case.dips * (DIP_SECONDS + RECOVERY_SECONDS)
    return [f"--duration={seconds}s", f"--warmup={args.warmup}s"]


def dip_start(args: argparse.Namespace) -> int:
    return int(args.warmup + args.seconds // 2)


def run_real(case: Case, network: Network, duet: Duet, args: argparse.Namespace) -> Json:
    with tempfile.TemporaryDirectory(dir=args.out) as folder, Lab(network) as lab:
        start_validators(lab, duet, Path(folder), args)

        def scale_rates(factor: float) -> None:
            for host, mbit in enumerate(network.mbit):
                lab.set_rate(host, mbit * factor)

        for after, factor in ((0, 0.5), (DIP_SECONDS, 1)) if case.dips else ():
            timer = threading.Timer(dip_start(args) + after, scale_rates, [factor])
            lab.callback(timer.cancel)
            timer.start()
        command = [*load_command(lab, duet, args.load), *times(case, args)]
        before, pipe = cpu_ticks(), subprocess.PIPE
        with subprocess.Popen(command, stdout=pipe, stderr=pipe, text=True) as load:
            # The generator goes on to wait for the backlog, which is not part of the measurement.
            time.sleep(args.warmup + args.seconds)
            busy, total = (end - start for end, start in zip(cpu_ticks(), before, strict=True))
            output, errors = load.communicate()
        # It also fails if a slow host has not caught up, and still prints its figures.
        runs.require(bool(output), f"the load generator failed:\n{errors[-2000:]}")
        result: Json = json.loads(output)
        result |= {"failed_rounds": failed_rounds(lab, 0), "cpu_busy": busy / total}
        return result | lab.stop_wire()


def simulate(case: Case, network: Network, duet: Duet, args: argparse.Namespace) -> Json:
    model = {
        "host_mbit_s": args.mbit,
        "packet_bytes": network.mtu - 52,
        "queue_ms": network.queue_ms,
        "loss": network.loss,
        "tuned_tcp": str(network.tcp == "tuned").lower(),
    }
    flags = [f"--validators={args.hosts}", f"--rtt={args.rtt}", f"--load={args.load}"]
    flags += [f"--set=model.{key}={value}" for key, value in model.items()]
    flags += [f"--set={key}" for key in args.set]
    if case.slow_host:
        flags += [f"--slow-hosts=random:{100 / args.hosts}%"]
    if case.dips:
        flags += [f"--dip={dip_start(args)}s..{dip_start(args) + DIP_SECONDS}s"]
    return duet.result(["sim", *flags, *times(case, args)])


def judge(case: Case, real: Json, simulated: Json, args: argparse.Namespace) -> list[bool]:
    row, latency_ms = runs.row, runs.mean_latency_ms(real)
    met = [row("share of the cores in use", real["cpu_busy"], high=MAX_BUSY_SHARE)]
    if case.dips:
        timeline, start = real["timeline_tps"], dip_start(args)
        before, after = timeline[args.warmup : start], timeline[start + DIP_SECONDS :]
        after = after[RECOVERY_SECONDS // 2 : RECOVERY_SECONDS]
        recovered = sum(after) / len(after) / (sum(before) / len(before))
        met += [row("failed rounds", real["failed_rounds"], high=0)]
        met += [row("share of tps, 5 to 10 s after the dip", recovered, low=0.9)]
    else:
        met += [row("share of the link", real["mb_per_s"] * 8 / args.mbit, low=case.share)]
    if not (case.loss or case.slow_host or case.dips):
        met += [row("latency, ms", latency_ms, high=1200)]
        met += [row("copies of a block per node", real["copies_per_node"], high=1.05)]
    tps_error = simulated["tps"] / real["tps"] - 1
    # The median, since the mean counts the blocks that a slow host commits far behind the others.
    latency_error = simulated["latency_ms"]["p50"] / real["latency_ms"]["p50"] - 1
    met += [row("simulator's error in tps", tps_error, low=-0.1, high=0.1)]
    return [*met, row("simulator's error in median latency", latency_error, low=-0.2, high=0.2)]


def command() -> None:
    parser = runs.arguments(__doc__, "tcp")
    netlab.add_flags(parser)
    parser.add_argument("--only", choices=CASES, nargs="+", help="[default: all]")
    parser.add_argument("--load", default="max", metavar="N|max", help="[default: max]")
    parser.add_argument("--warmup", type=int, default=25, metavar="S", help="[default: 25]")
    parser.add_argument("--seconds", type=int, default=20, metavar="S", help="[default: 20]")
    for flag, what in (("--set", "the genesis"), ("--config", "each node")):
        parser.add_argument(
            flag, action="append", default=[], metavar="KEY=VALUE", help=f"a setting of {what}"
        )
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    duet, met = Duet(args.duet), []
    for name in args.only or CASES:
        case = CASES[name]
        network = replace(netlab.network_of(args), tcp=case.tcp, loss=case.loss)
        simulated = simulate(case, network, duet, args)
        runs.save(args.out / f"{name}-simulated.json", simulated)
        slow = simulated["slow_host_indexes"]
        rates = [args.mbit / (4 if host in slow else 1) for host in range(args.hosts)]
        real = run_real(case, replace(network, mbit=rates), duet, args)
        runs.save(args.out / f"{name}-real.json", real)
        print(f"{name}: {real['tps']:.0f} tps at {runs.mean_latency_ms(real):.0f} ms")
        met += judge(case, real, simulated, args)
    if not all(met):
        raise BenchError(f"{met.count(False)} of {len(met)} targets were missed")


if __name__ == "__main__":
    runs.main(command)
