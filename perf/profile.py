#!/usr/bin/env python3
"""Profiles a loaded devnet, or a running node, and draws a flamegraph for each shard.

Needs perf, c++filt (binutils) and inferno-flamegraph (`cargo install inferno`).
Flags after `--` go to `duet devnet`.
"""

from __future__ import annotations

import argparse
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
WARM_UP_S = 12
# A prime, so that samples do not fall in step with the shards' timers.
SAMPLES_PER_S = 499
# Threads with a smaller share of the samples get no picture.
LEAST_SHARE = 0.01
# What every stack starts with, and what only passes a poll along.
PLUMBING = re.compile(
    r"clone3?$|start_thread|\[unknown\]|std::(sys|thread|rt|panic)|core::ops::function"
    r"|scoped_tls|futures_lite::future|glommio::task|core::(future|pin)"
)

Stacks = Counter[str]


def record(pids: Sequence[int], seconds: int, data: Path) -> None:
    # Unwinding by DWARF works on the ordinary release build, which has no frame pointers.
    flags = ["--quiet", "-e", "cpu-clock", "-F", str(SAMPLES_PER_S), "--call-graph", "dwarf,16384"]
    target = ["-p", ",".join(map(str, pids)), "-o", str(data)]
    if subprocess.run(["perf", "record", *flags, *target, "sleep", str(seconds)]).returncode:
        raise SystemExit("perf failed; check the pid, and run as root or lower perf_event_paranoid")


def record_devnet(duet: Path, flags: Sequence[str], seconds: int, data: Path) -> None:
    if not duet.is_file():
        raise SystemExit(f"{duet} is missing; run `cargo build --release`, or give --duet")
    load = [] if any(flag.split("=")[0] == "--load" for flag in flags) else ["--load", "max"]
    duration = f"{WARM_UP_S + seconds + 3}s"
    line = [str(duet), "devnet", *load, "--duration", duration, *flags]
    with subprocess.Popen(line) as devnet:
        try:
            time.sleep(WARM_UP_S)
            children = Path(f"/proc/{devnet.pid}/task").glob("*/children")
            pids = [int(pid) for path in children for pid in path.read_text().split()]
            if not pids:
                raise SystemExit("the devnet did not start")
            record(pids, seconds, data)
        except BaseException:
            devnet.terminate()
            raise
    if devnet.returncode:
        raise SystemExit("the devnet failed")


def readable(symbol: str) -> str:
    """Drops hashes and type arguments, and keeps the type of `<Type as Trait>::method`."""
    symbol = re.sub(r"::h[0-9a-f]{16}|\[[0-9a-f]{8,}\]|\.llvm\.\d+|::\{+closure.*?\}+", "", symbol)
    while (shorter := re.sub(r"(?<=\w)(::)?<[^<>]*>", "", symbol)) != symbol:
        symbol = shorter
    return re.sub(r"^<(.*?)( as .*)?>", r"\1", symbol).replace(";", ",")


def read_stacks(data: Path) -> dict[str, Stacks]:
    """Folded stacks by thread name. Nodes of a devnet are added together."""
    line = ["perf", "script", "-i", str(data), "--no-inline", "--no-demangle", "-F", "comm,ip,sym"]
    raw = subprocess.run(line, stdout=subprocess.PIPE, check=True).stdout
    text = subprocess.run(["c++filt"], input=raw, stdout=subprocess.PIPE, check=True).stdout
    threads: dict[str, Stacks] = defaultdict(Counter)
    for sample in text.decode(errors="replace").strip().split("\n\n"):
        thread, *frames = (row.strip() for row in sample.strip().split("\n"))
        names = [readable(frame.partition(" ")[2]) for frame in reversed(frames)]
        if names:
            kept = [name for name in names[:-1] if not PLUMBING.match(name)]
            threads[thread][";".join([*kept, names[-1]])] += 1
    return threads


def draw(thread: str, stacks: Stacks, share: float, out: Path) -> None:
    folded = "".join(f"{stack} {count}\n" for stack, count in sorted(stacks.items()))
    title = f"{thread}: {share:.0%} of all samples"
    line = ["inferno-flamegraph", "--deterministic", "--minwidth", "0.4", "--title", title]
    svg = subprocess.run(line, input=folded.encode(), stdout=subprocess.PIPE, check=True).stdout
    (out / (re.sub(r"\W+", "-", thread.removeprefix("duet-")) + ".svg")).write_bytes(svg)


def report(threads: dict[str, Stacks], out: Path) -> None:
    total = sum(stacks.total() for stacks in threads.values())
    if not total:
        raise SystemExit("perf took no samples; is the node idle?")
    out.mkdir(parents=True, exist_ok=True)
    for thread, stacks in sorted(threads.items(), key=lambda item: -item[1].total()):
        share = stacks.total() / total
        print(f"{share:6.1%}  {thread}")
        if share < LEAST_SHARE:
            continue
        draw(thread, stacks, share, out)
        leaves: Stacks = Counter()
        for stack, count in stacks.items():
            leaves[stack.rpartition(";")[2]] += count
        for name, count in leaves.most_common(8):
            print(f"    {count / total:6.1%}  {name}")
    print(f"flamegraphs are in {out}")


def main() -> int:
    flags = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    flags.add_argument("--pid", type=int, help="a running node, in place of a devnet")
    flags.add_argument("--seconds", type=int, default=10, help="how long to sample")
    flags.add_argument(
        "--out", type=Path, default=ROOT / "target/flamegraphs", help="where to draw"
    )
    flags.add_argument("--duet", type=Path, default=ROOT / "target/release/duet", help="the binary")
    flags.add_argument("devnet", nargs="*", help="flags for `duet devnet`")
    args = flags.parse_args()
    if args.seconds < 1:
        flags.error("--seconds must be at least 1")
    for tool in ("perf", "c++filt", "inferno-flamegraph"):
        if not shutil.which(tool):
            raise SystemExit(f"{tool} is not installed; see --help")
    with tempfile.TemporaryDirectory(prefix="duet-profile-") as scratch:
        data = Path(scratch) / "perf.data"
        if args.pid is None:
            record_devnet(args.duet.resolve(), args.devnet, args.seconds, data)
        else:
            record([args.pid], args.seconds, data)
        report(read_stacks(data), args.out)
    return 0


if __name__ == "__main__":
    sys.exit(main())
