#!/usr/bin/env python3
"""Runs the paper's experiments in the simulator, and sets its figures beside ours in one page.

Finished runs are kept, so the same command goes on where an interrupted one stopped.
"""

import json
import re
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import runs
from experiments import EXPERIMENTS, Point, Reported
from runs import Duet, Json


class Sweep:
    def __init__(self, duet: Duet, out: Path, seed: int) -> None:
        self.duet, self.out, self.seed = duet, out, seed

    def name(self, point: Point) -> str:
        values = [flag.partition("=")[2] for flag in point.flags()]
        return re.sub(r"[^\w-]", "", "-".join([*values, f"seed{self.seed}"]))

    def path(self, point: Point) -> Path:
        return self.out / "runs" / f"{self.name(point)}.json"

    def kept(self, point: Point) -> Json | None:
        try:
            result: Json = json.loads(self.path(point).read_bytes())
        except (FileNotFoundError, ValueError):
            return None
        return result

    def measure(self, point: Point) -> str:
        began = time.monotonic()
        result = self.duet.result(["sim", *point.flags(), f"--seed={self.seed}"])
        runs.save(self.path(point), result | {"build": self.duet.build})
        figures = f"{result['tps']:.0f} tps, {runs.mean_latency_ms(result):.0f} ms"
        return f"{self.name(point)}: {figures} (took {time.monotonic() - began:.0f} s)"

    def measure_all(self, points: list[Point], jobs: int) -> None:
        pool = ThreadPoolExecutor(jobs)
        try:
            for done, line in enumerate(pool.map(self.measure, points), 1):
                runs.say(f"[{done}/{len(points)}] {line}")
        finally:
            pool.shutdown(cancel_futures=True)

    def lay_out(self, experiment: str) -> Path:
        """One directory of results, which `duet report` shows as one section."""
        directory = self.out / "experiments" / experiment
        shutil.rmtree(directory, ignore_errors=True)
        for point, reported in EXPERIMENTS[experiment]():
            if ours := self.kept(point):
                runs.save(directory / f"{self.name(point)}.json", ours)
                if reported:
                    runs.save(directory / f"{self.name(point)}-paper.json", quoted(reported, ours))
        return directory


def quoted(reported: Reported, ours: Json) -> Json:
    """The paper's figures as a result, under the settings of our run."""
    settings = {
        key: value for key, value in ours["settings"].items() if not isinstance(value, dict)
    }
    return {
        "version": 1,
        "command": "paper",
        "simulated": False,
        "tps": reported.tps,
        "latency_ms": {"mean": reported.latency_ms},
        "pipeline_depth": reported.depth,
        "settings": settings | ({} if reported.batch_known else {"batch": None}),
    }


def update_docs(plots: Path, experiments: list[str]) -> None:
    docs = runs.ROOT / "docs"
    (docs / "plots").mkdir(exist_ok=True)
    for name in re.findall(r"plots/([\w-]+\.svg)", (docs / "paper.md").read_text()):
        if name.startswith(tuple(experiments)):
            runs.require((plots / name).exists(), f"the report has no {name} for docs/paper.md")
            shutil.copyfile(plots / name, docs / "plots" / name)


def command() -> None:
    parser = runs.arguments(__doc__, "paper")
    parser.add_argument("only", nargs="*", metavar="EXPERIMENT", help=", ".join(EXPERIMENTS))
    parser.add_argument("--seed", type=int, default=0, help="decides the graph and the crashes")
    parser.add_argument("--jobs", type=int, default=1, help="runs at a time, of up to 1 GB each")
    parser.add_argument("--fresh", action="store_true", help="repeat runs made by another build")
    parser.add_argument("--docs", action="store_true", help="replace the plots of docs/paper.md")
    args = parser.parse_args()
    if unknown := set(args.only) - set(EXPERIMENTS):
        parser.error(f"no experiment {min(unknown)!r}; there are {', '.join(EXPERIMENTS)}")
    if args.jobs < 1 or args.seed < 0:
        parser.error("--jobs must be at least 1, and --seed at least 0")

    sweep, names = Sweep(Duet(args.duet), args.out, args.seed), args.only or list(EXPERIMENTS)
    kept = {point: sweep.kept(point) for name in names for point, _ in EXPERIMENTS[name]()}
    old = [p for p, result in kept.items() if result and result.get("build") != sweep.duet.build]
    due = [p for p, result in kept.items() if not result or (args.fresh and p in old)]
    # Runs at the paper's own batch size carry its main claims, so they come first.
    due.sort(key=lambda point: point.batch != Point().batch)
    runs.say(f"{len(kept)} runs, of which {len(kept) - len(due)} are done")
    if old and not args.fresh:
        runs.say(f"note: another build made {len(old)} of them; --fresh repeats those")
    sweep.measure_all(due, args.jobs)

    directories, plots = [sweep.lay_out(name) for name in names], args.out / "plots"
    page = args.out / "report.html"
    print(sweep.duet.run("report", *directories, "--out", page, "--svg-dir", plots), end="")
    if args.docs:
        update_docs(plots, names)


if __name__ == "__main__":
    runs.main(command)
