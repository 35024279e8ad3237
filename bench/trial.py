"""One run of one system in the comparison (versus.py): its load, its hosts and its figures."""

import subprocess
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import accumulate, pairwise
from pathlib import Path
from statistics import fmean, linear_regression

import runs
import tcp
from netlab import Lab
from runs import BenchError, Json

START_LIMIT_S, STALL_S = 30, 3


@dataclass(frozen=True)
class Load:
    """Transaction n is due at n / `rate`. With no rate, the system gets all that it takes."""

    rate: int | None
    warmup: int
    seconds: int

    @property
    def duration(self) -> int:
        return self.warmup + self.seconds


@dataclass(frozen=True)
class Commit:
    """A block at one validator. `middle` is the mean of its transactions' numbers."""

    height: int
    txs: int
    middle: float
    proposed: float
    committed: float
    executed: float


def on_host(lab: Lab | None, host: int) -> list[str]:
    """What to put before a validator's command. In the lab it keeps to one core, as Duet does."""
    return [] if lab is None else [*lab.on(host), *lab.pin(host)]


def start(stack: ExitStack, command: Sequence[object], log: Path) -> "subprocess.Popen[bytes]":
    """The process ends with `stack`, or with this script however that ends."""
    words = ["setpriv", "--pdeathsig", "KILL", *map(str, command)]
    with log.open("w") as output:
        process = subprocess.Popen(words, stdin=subprocess.PIPE, stdout=output, stderr=output)
    stack.enter_context(process)
    stack.callback(process.kill)
    return process


def require_alive(processes: Sequence["subprocess.Popen[bytes]"], logs: Sequence[Path]) -> None:
    for process, log in zip(processes, logs, strict=True):
        if process.poll() is not None:
            raise BenchError(f"a validator ended:\n{log.read_text()[-2000:]}")


def wait_for_logs(
    processes: Sequence["subprocess.Popen[bytes]"],
    logs: Sequence[Path],
    ready: Callable[[str], bool],
) -> None:
    deadline = time.monotonic() + START_LIMIT_S
    while not all(ready(log.read_text()) for log in logs):
        require_alive(processes, logs)
        runs.require(time.monotonic() < deadline, f"no start within {START_LIMIT_S} s")
        time.sleep(0.05)


def busy_share(load: Load) -> float:
    """Waits out a load that starts now. Gives the share of the cores in use after its warm-up."""
    time.sleep(load.warmup)
    before = tcp.cpu_ticks()
    time.sleep(load.seconds)
    busy, total = (end - begin for end, begin in zip(tcp.cpu_ticks(), before, strict=True))
    return busy / total


def figures(validators: Sequence[Sequence[Commit]], load: Load, started: float) -> Json:
    """As `duet load` has them: a transaction counts once any validator has executed it."""
    begin, end = started + load.warmup, started + load.duration
    everywhere = [commit for commits in validators for commit in commits if commit.txs]
    by_time = sorted(everywhere, key=lambda commit: commit.executed, reverse=True)
    blocks = sorted({c.height: c for c in by_time}.values(), key=lambda commit: commit.height)
    earlier = [block.executed for block in blocks if block.executed <= begin]
    measured = [block for block in blocks if begin < block.executed <= end]
    runs.require(bool(measured), "nothing committed after the warm-up")
    times = [earlier[-1] if earlier else started, *(block.executed for block in measured)]
    longest = max(after - before for before, after in pairwise(times))
    runs.require(end - times[-1] < max(2 * longest, STALL_S), "the chain stalled")
    totals = list(accumulate((block.txs for block in measured), initial=0))
    delays = [c.committed - c.proposed for c in everywhere if begin < c.executed <= end]
    result: Json = {
        # A count would depend on where the edges fall among a few large blocks, or bursts of them.
        "tps": linear_regression(times, totals).slope,
        "latency_ms": {"mean": 1000 * fmean(delays)},
        "client_latency_ms": None,
        "blocks": len(measured),
    }
    if rate := load.rate:
        waited = sum(b.txs * (b.executed - started - b.middle / rate) for b in measured)
        result["client_latency_ms"] = {"mean": 1000 * waited / totals[-1]}
    return result
