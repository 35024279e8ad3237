"""Runs Commonware's simplex (bench/peer) on loopback or on the lab's hosts."""

import subprocess
import tempfile
import time
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import netlab
import runs
import trial
from netlab import Lab, Network
from runs import Json
from trial import Commit, Load

LOOPBACK_PORT = 27656

# As in Duet's src/main.rs, which spares a busy process many page faults.
ALLOCATOR = "MIMALLOC_PURGE_DELAY=60000"

# Longer than any run, so one leader stays.
STABLE = 1_000_000


@dataclass(frozen=True)
class Tuning:
    """The harness's flags of the same names."""

    block_txs: int
    term: int = 1
    lookahead: int = 0
    gap_ms: int = 0
    coded: bool = False

    def flags(self) -> list[str]:
        flags = [f"--block-txs={self.block_txs}", f"--term={self.term}"]
        flags += [f"--lookahead={self.lookahead}", f"--gap-ms={self.gap_ms}"]
        return flags + ["--coded"] * self.coded


def tunings(validators: int, mbit: float | None, rate: int | None) -> list[Tuning]:
    """The best of those tried, then its nearest rivals. A fixed load has its own, for latency."""
    if mbit and rate:
        # Halving the gap gains about 20 ms, and takes the cores to their limit.
        gaps = (4 * validators, 3 * validators, 7 * validators)
        return [Tuning(1000, STABLE, lookahead=32, gap_ms=gap, coded=True) for gap in gaps]
    if mbit:
        # Shards carry over twice as much as whole blocks, or as shards from a leader that changes
        # with each view. A second's worth of the link in flight keeps it full.
        shapes = ((round(5 * mbit), 24), (round(10 * mbit), 8))
        return [Tuning(txs, STABLE, lookahead, coded=True) for txs, lookahead in shapes]
    # On loopback, shards would only add the work of coding, and copies.
    if rate:
        # Blocks grow with the wait, so a short pipeline keeps up, and queues least.
        stable = [Tuning(25_000, STABLE, lookahead) for lookahead in (1, 0)]
        return [*stable, Tuning(25_000), Tuning(25_000, STABLE, 2, gap_ms=5 * validators)]
    # The lookahead keeps the disk and the cores busy at once.
    sizes = (10_000, 5000, 25_000) if validators < 10 else (5000, 10_000, 2500)
    return [*(Tuning(txs, STABLE, lookahead=4) for txs in sizes), Tuning(25_000)]


def build() -> Path:
    package = runs.ROOT / "bench" / "peer"
    command = ["cargo", "build", "--release", "--locked", "--target-dir", str(package / "target")]
    built = subprocess.run(command, cwd=package, check=False).returncode == 0
    runs.require(built, "the peer did not build; pass its binary with --peer")
    return package / "target" / "release" / "duet-peer-bench"


def _hosts_by_turn(lab: Lab) -> list[int]:
    """The second leads first, so it is the host that is nearest to a quorum."""
    size, regions = lab.clients, len(lab.names)

    def quorum_rtt(host: int) -> float:
        rtts = sorted(lab.rtts[host % regions][other % regions] for other in range(size))
        return rtts[size - (size - 1) // 3 - 1]

    leader = min(range(size), key=quorum_rtt)
    return [(leader - 1 + turn) % size for turn in range(size)]


def _commits(log: Path) -> list[Commit]:
    commits = []
    for line in log.read_text().split("\n")[1:-1]:
        height, first, txs, *times_us = map(int, line.split())
        commits.append(Commit(height, txs, first + txs / 2, *(us / 1e6 for us in times_us)))
    return commits


def run(binary: Path, validators: int, network: Network | None, load: Load, tuning: Tuning) -> Json:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir="/var/tmp")))
        lab = stack.enter_context(Lab(network)) if network else None
        if lab:
            hosts = _hosts_by_turn(lab)
            addresses = [f"{netlab.address(host)}:26656" for host in hosts]
        else:
            hosts = list(range(validators))
            addresses = [f"127.0.0.1:{LOOPBACK_PORT + host}" for host in hosts]
        flags = [f"--addresses={','.join(addresses)}", *tuning.flags()]
        flags += [f"--rate={load.rate}"] if load.rate else []
        logs, processes = [folder / f"{index}.log" for index in range(validators)], []
        for index, host in enumerate(hosts):
            (folder / str(index)).mkdir()
            own = [f"--index={index}", f"--dir={folder / str(index)}"]
            command = [*trial.on_host(lab, host), "env", ALLOCATOR, binary, *flags, *own]
            processes.append(trial.start(stack, command, logs[index]))
        trial.wait_for_logs(processes, logs, lambda log: log.startswith("linked"))
        started = time.time()
        for process in processes:
            assert process.stdin
            process.stdin.write(b"%d\n" % (started * 1e6))
            process.stdin.flush()
        busy = trial.busy_share(load)
        trial.require_alive(processes, logs)
        commits = [_commits(log) for log in logs]
    # The harness cannot fetch a block that it missed, and would go on without executing.
    halfway = started + load.warmup + load.seconds / 2
    executing = all(own and own[-1].executed > halfway for own in commits)
    runs.require(executing, "a validator of simplex fell behind for good")
    return trial.figures(commits, load, started) | {"cpu_busy": busy}
