"""What the benchmark commands share: finding duet, running it, and keeping its results."""

import argparse
import hashlib
import json
import signal
import subprocess
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

Json = dict[str, Any]

ROOT = Path(__file__).resolve().parent.parent


class BenchError(Exception):
    """Ends the command with this message."""


def require(holds: bool, complaint: str) -> None:
    if not holds:
        raise BenchError(complaint)


def arguments(description: str | None, results: str | None = None) -> argparse.ArgumentParser:
    """`results` names the folder of a command that keeps its results."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--duet", type=Path, metavar="FILE", help="the binary [default: build one for release]"
    )
    if results:
        parser.add_argument(
            "--out",
            type=Path,
            metavar="DIR",
            default=ROOT / "target" / "bench" / results,
            help=f"where results and report.html go [default: target/bench/{results}]",
        )
    return parser


def say(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


class Duet:
    def __init__(self, binary: Path | None) -> None:
        if binary is None:
            target = ROOT / "target"
            build = ["cargo", "build", "--release", "--bin", "duet", "--target-dir", str(target)]
            if subprocess.run(build, cwd=ROOT, check=False).returncode != 0:
                raise BenchError("duet did not build; pass a binary with --duet")
            binary = target / "release" / "duet"
        self.binary = binary.resolve()
        self.build = hashlib.sha256(self.binary.read_bytes()).hexdigest()[:12]

    def run(self, *args: object) -> str:
        command = [str(self.binary), *map(str, args)]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        if done.returncode != 0:
            raise BenchError(f"`{' '.join(command)}` failed:\n{done.stderr[-2000:]}")
        return done.stdout

    def result(self, args: Sequence[str]) -> Json:
        result: Json = json.loads(self.run(*args, "--json"))
        return result


def save(path: Path, result: Json) -> None:
    """An interrupted write leaves no half of a result."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(".part")
    draft.write_text(json.dumps(result, indent=1) + "\n")
    draft.replace(path)


def mean_latency_ms(result: Json) -> float:
    return float((result["latency_ms"] or {"mean": "nan"})["mean"])


def row(what: str, value: float, low: float | None = None, high: float | None = None) -> bool:
    """Prints a figure beside its target, and returns whether it is met."""
    met = (low is None or low <= value) and (high is None or value <= high)
    bounds = (("at least", low), ("at most", high))
    target = " and ".join(f"{words} {bound:g}" for words, bound in bounds if bound is not None)
    print(f"{what:<52}{value:>10.6g}  {target}{'' if met else '  MISSED'}", flush=True)
    return met


def main(command: Callable[[], Json | None]) -> None:
    """Prints what `command` returns, or why it failed."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        if result := command():
            print(json.dumps(result, indent=2))
    except (BenchError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        say("interrupted")
        sys.exit(130)
