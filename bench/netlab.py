#!/usr/bin/env python3
"""Runs a program on each host of an emulated wide-area network, over the kernel's own TCP.

A host is a network namespace whose only way out is bench/wire, which adds the round trips between
ten AWS regions, a rate and a queue for each host, and loss. In the command, {index} and {address}
stand for the host's own, and {addresses} for those of all. Needs root and iproute2.

    bench/netlab.py --hosts 3 -- ip -brief address
"""

import argparse
import csv
import fcntl
import json
import os
import struct
import subprocess
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO

import runs
from runs import BenchError, Json

AWS_RTTS = runs.ROOT / "src" / "topology" / "blueprint" / "aws-rtt-ms.csv"

# From linux/if_tun.h.
TUNSETIFF, TUNSETOFFLOAD = 0x400454CA, 0x400454D0
IFF_TUN, IFF_NO_PI, IFF_VNET_HDR = 0x1, 0x1000, 0x4000
TUN_F_CSUM, TUN_F_TSO4 = 0x1, 0x2

# The TCP settings of a fresh Debian or Ubuntu host.
STOCK_SYSCTLS = {
    "net.ipv4.tcp_rmem": "4096 131072 6291456",
    "net.ipv4.tcp_wmem": "4096 16384 4194304",
    "net.ipv4.tcp_slow_start_after_idle": "1",
    "net.ipv4.tcp_congestion_control": "cubic",
}

# The clients' host is 1 ms from every other, and has no rate to speak of.
CLIENT_RTT_MS, CLIENT_MBIT = 1.0, 100_000.0


@dataclass(frozen=True)
class Network:
    """Host i lies in region i of the table, round and round."""

    mbit: Sequence[float]
    rtts: Path = AWS_RTTS
    queue_ms: float = 50
    loss: float = 0
    mtu: int = 8500
    tcp: str = "tuned"


def sysctls(tcp: str) -> dict[str, str]:
    """The tuned ones are those of perf/sysctl.conf that a namespace has of its own."""
    if tcp == "stock":
        return STOCK_SYSCTLS
    lines = (runs.ROOT / "perf" / "sysctl.conf").read_text().splitlines()
    pairs = (line.lstrip("-").partition(" = ") for line in lines)
    return {key: value for key, _, value in pairs if key.startswith("net.ipv4.tcp_")}


def read_rtts(path: Path) -> tuple[list[str], list[list[float]]]:
    """The regions, and the round trips between them as the mean of both directions."""
    lines = path.read_text(encoding="utf-8-sig").splitlines()
    try:
        _, *rows = csv.reader(line for line in lines if line.strip() and not line.startswith("#"))
        regions = range(len(rows))
        both = [[float(rows[a][b + 1]) + float(rows[b][a + 1]) for b in regions] for a in regions]
    except (ValueError, IndexError) as error:
        raise BenchError(f"{path} is not a square table of round trips: {error}") from error
    return [row[0] for row in rows], [[ms / 2 for ms in row] for row in both]


def call(*command: object) -> None:
    words = [str(word) for word in command]
    done = subprocess.run(words, capture_output=True, text=True, check=False)
    runs.require(done.returncode == 0, f"`{' '.join(words)}` failed: {done.stderr.strip()}")


def address(host: int) -> str:
    return f"10.88.0.{host + 1}"


class Lab(ExitStack):
    """The hosts of `network`, and one more for clients. Leaving it ends all that it started."""

    def __init__(self, network: Network) -> None:
        super().__init__()
        runs.require(os.geteuid() == 0, "the lab makes network namespaces, and so needs root")
        runs.require(0 < len(network.mbit) < 250, "the lab has from 1 to 249 hosts")
        self.network, self.clients = network, len(network.mbit)
        self.names, self.rtts = read_rtts(network.rtts)

    def __enter__(self) -> "Lab":
        try:
            self._start_wire([self._make_host(host) for host in range(self.clients + 1)])
        except BaseException:
            self.close()
            raise
        return self

    def region(self, host: int) -> str:
        return self.names[host % len(self.names)]

    def on(self, host: int) -> list[str]:
        """What to put before a command to run it on `host`."""
        return ["ip", "netns", "exec", self._namespace(host)]

    def pin(self, host: int) -> list[str]:
        """What to put before a command to keep it to the cores of `host`.

        Where hosts outnumber the cores, each keeps to one, which saves waking threads on others.
        """
        cpus = sorted(os.sched_getaffinity(0))
        return ["taskset", "--cpu-list", ",".join(map(str, cpus[host % len(cpus) :: self.clients]))]

    def start(
        self, host: int, command: Sequence[object], output: IO[str] | None = None
    ) -> "subprocess.Popen[bytes]":
        words = [*self.on(host), *map(str, command)]
        process = self.enter_context(subprocess.Popen(words, stdout=output, stderr=output))
        self.callback(process.kill)
        return process

    def set_rate(self, host: int, mbit: float) -> None:
        print(host, mbit, file=self.wire.stdin, flush=True)

    def stop_wire(self) -> Json:
        """The bytes that each line carried and dropped, and how late the wire itself ran."""
        totals: Json = json.loads(self.wire.communicate()[0])
        return totals

    def _namespace(self, host: int) -> str:
        return f"duet{os.getpid()}h{host}"

    def _make_host(self, host: int) -> int:
        """Returns the wire's end of its interface."""
        name = self._namespace(host)
        call("ip", "netns", "add", name)
        self.callback(call, "ip", "netns", "delete", name)
        device = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
        self.callback(os.close, device)
        flags = IFF_TUN | IFF_NO_PI | IFF_VNET_HDR
        fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH22x", name.encode(), flags))
        fcntl.ioctl(device, TUNSETOFFLOAD, TUN_F_CSUM | TUN_F_TSO4)
        call("ip", "link", "set", name, "netns", name)
        sizes = ["mtu", self.network.mtu, "gso_max_size", 32768, "txqueuelen", 20000]
        call("ip", "-n", name, "link", "set", name, *sizes, "up")
        call("ip", "-n", name, "link", "set", "lo", "up")
        call("ip", "-n", name, "address", "add", f"{address(host)}/24", "dev", name)
        # A namespace may refuse a congestion control as its default. A route can always have one.
        settings = dict(sysctls(self.network.tcp))
        congestion = settings.pop("net.ipv4.tcp_congestion_control")
        route = ["10.88.0.0/24", "dev", name, "congctl", congestion]
        call("ip", "-n", name, "route", "replace", *route)
        call(*self.on(host), "sysctl", *(f"{key}={value}" for key, value in settings.items()))
        return device

    def _rtt_ms(self, a: int, b: int) -> float:
        regions = len(self.names)
        return CLIENT_RTT_MS if self.clients in (a, b) else self.rtts[a % regions][b % regions]

    def _start_wire(self, devices: list[int]) -> None:
        folder, network = runs.ROOT / "bench" / "wire", self.network
        places = ["--manifest-path", folder / "Cargo.toml", "--target-dir", folder / "target"]
        call("cargo", "build", "--release", "--locked", *places)
        # At real-time priority, the wire keeps its delays while the hosts' programs take the CPU.
        command = ["chrt", "--fifo", "1", str(folder / "target" / "release" / "duet-wire")]
        pipe = subprocess.PIPE
        wire = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, pass_fds=devices)
        self.wire = self.enter_context(wire)
        self.callback(wire.kill)
        print(network.queue_ms, network.loss, len(devices), file=wire.stdin)
        for host, mbit in enumerate([*network.mbit, CLIENT_MBIT]):
            rtts = [self._rtt_ms(host, other) for other in range(len(devices))]
            print(devices[host], mbit, *rtts, file=wire.stdin, flush=True)


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--hosts", type=int, default=7, metavar="N", help="[default: 7]")
    parser.add_argument("--mbit", type=float, default=100, help="each way [default: 100]")
    parser.add_argument("--rtt", type=Path, default=AWS_RTTS, metavar="FILE")
    parser.add_argument("--queue-ms", type=float, default=50, metavar="MS", help="[default: 50]")
    parser.add_argument(
        "--mtu", type=int, default=8500, help="1500 takes far more CPU [default: 8500]"
    )


def network_of(args: argparse.Namespace) -> Network:
    return Network([args.mbit] * args.hosts, args.rtt, args.queue_ms, mtu=args.mtu)


def command() -> Json:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add_flags(parser)
    parser.add_argument("--loss", type=float, default=0, help="as a fraction [default: 0]")
    parser.add_argument("--tcp", choices=("tuned", "stock"), default="tuned", help="the sysctls")
    parser.add_argument("program", nargs="+")
    args = parser.parse_args()
    everyone = ",".join(map(address, range(args.hosts)))

    def words_for(host: int) -> list[str]:
        words: list[str] = args.program
        own = {"{index}": str(host), "{address}": address(host), "{addresses}": everyone}
        for name, value in own.items():
            words = [word.replace(name, value) for word in words]
        return words

    with Lab(replace(network_of(args), loss=args.loss, tcp=args.tcp)) as lab:
        programs = [lab.start(host, words_for(host)) for host in range(args.hosts)]
        failed = [host for host, program in enumerate(programs) if program.wait() != 0]
        runs.require(not failed, f"the program failed on hosts {failed}")
        return lab.stop_wire()


if __name__ == "__main__":
    runs.main(command)
