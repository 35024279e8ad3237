"""Runs the points of a sweep on an inventory. A point is done once its result.json exists."""

import filecmp
import json
import secrets
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from zipfile import ZipFile

from . import casting, results
from .console import FleetError, say
from .files import read_json, write_json
from .grid import Point
from .tools import Ansible, find_binary, run

# Beside any deployed node, whose keys and chain a sweep must never touch.
_SWEEP_NODE = {"duet_name": "duet-sweep", "duet_p2p_port": 27656, "duet_rpc_port": 27657}
# As in a loaded devnet: no index of transactions, and a bounded log.
_STORAGE = {"tx_index": False, "retain_bytes": 10_000_000_000}
# The hosts cost money, so failures that repeat end the sweep.
MAX_FAILURES_IN_A_ROW = 3


@dataclass(frozen=True)
class Sweep:
    directory: Path
    points: Sequence[Point]

    def result_path(self, point: Point) -> Path:
        return self.directory / "points" / point.name / "result.json"

    def remaining(self) -> list[Point]:
        return [point for point in self.points if not self.result_path(point).exists()]

    def pin_binary(self, given: Path | None) -> Path:
        """Keeps a copy, so that a resumed sweep measures the same program."""
        kept = self.directory / "duet"
        begun = kept.exists() and any(self.directory.glob("points/*/result.json"))
        if not begun and given != kept:
            shutil.copy(find_binary(given), kept)
        elif given and not filecmp.cmp(given, kept, shallow=False):
            raise FleetError(f"{self.directory} holds another binary's results; use a new --out")
        return kept

    def check_tools(self) -> None:
        wanted = any(point.flamegraph for point in self.remaining())
        if wanted and not shutil.which("inferno-flamegraph"):
            raise FleetError("flamegraphs need inferno; run `cargo install inferno`")

    def measure(self, ansible: Ansible) -> None:
        remaining = self.remaining()
        fleet = self._prepare(ansible, any(point.flamegraph for point in remaining))
        casts = [casting.choose_hosts(point, fleet) for point in remaining]
        failures = 0
        for point, cast in zip(remaining, casts, strict=True):
            say(f"[{self.points.index(point) + 1}/{len(self.points)}] {point.name}")
            try:
                say("  " + _summary(self._measure_point(ansible, point, cast)))
                failures = 0
            except FleetError as error:
                say(f"  failed: {error}")
                failures += 1
                if failures == MAX_FAILURES_IN_A_ROW:
                    return

    def report(self, binary: Path) -> None:
        """Writes the page from the finished points, and fails if any point is missing or forked."""
        paths = [path for path in map(self.result_path, self.points) if path.exists()]
        if paths:
            page = self.directory / "report.html"
            run([binary, "report", *paths, "--out", page])
            say(f"Wrote {page}")
        if forked := [str(path) for path in paths if not read_json(path)["agreement"]]:
            raise FleetError(f"the nodes' chains differ in {', '.join(forked)}")
        if missing := len(self.points) - len(paths):
            raise FleetError(f"{missing} points have no result; the same command runs them again")

    def _prepare(self, ansible: Ansible, profiled: bool) -> dict[str, str]:
        """Installs the node everywhere, and returns each host's region."""
        survey = self.directory / "survey"
        shutil.rmtree(survey, ignore_errors=True)
        say(f"Preparing the hosts (log: {self.directory / 'prepare.log'})")
        variables = {"duet_survey_dir": str(survey), "duet_perf": profiled}
        _play(ansible, "sweep-prepare.yml", variables, [], self.directory / "prepare.log")
        entries = (read_json(path)["validator"] for path in survey.glob("entries/*.json"))
        return {entry["name"]: entry["region"] for entry in entries}

    def _measure_point(self, ansible: Ansible, point: Point, cast: casting.Cast) -> results.Json:
        directory = self.result_path(point).parent
        shutil.rmtree(directory, ignore_errors=True)
        directory.mkdir(parents=True)
        self._write_genesis(ansible.binary, point, cast, directory / "genesis.json")
        victims = casting.choose_victims(point, cast)
        # In a file, as hundreds of hosts are too many for a command line.
        plan = directory / "plan.json"
        write_json(plan, {"duet_point": _plan(point, cast, victims, directory)})
        (directory / "hosts.txt").write_text("".join(f"{host}\n" for host in cast))
        options = [f"--extra-vars=@{plan}", f"--limit=@{directory / 'hosts.txt'}"]
        try:
            _play(ansible, "sweep-point.yml", {}, options, directory / "ansible.log")
        finally:
            measured = _unpack(directory / "hosts", cast)
        result = results.merge(point, measured)
        result["settings"] |= {"crashed": victims, "hosts": list(cast)}
        result["attachments"] = [
            {"name": path.name, "path": str(path.relative_to(directory))}
            for pattern in ("*.svg", "*.log")
            for path in sorted((directory / "hosts").glob(pattern))
        ]
        write_json(self.result_path(point), result)
        return result

    def _write_genesis(self, binary: Path, point: Point, cast: casting.Cast, out: Path) -> None:
        block_bytes = max(1000, point.batch * point.tx_bytes)
        flags = {
            "out": out,
            "rtt": "rtt.csv",
            "chain-id": f"sweep-{secrets.token_hex(8)}",
            "profile": point.profile,
            "dissemination": point.dissemination,
            "ring": point.ring,
            "degree": point.degree,
            "visible-links": point.visible_links,
            "seed": point.seed,
        }
        consensus = {
            "max_block_txs": point.batch,
            "max_block_bytes": block_bytes,
            "max_tx_bytes": point.tx_bytes,
            "tree_timer_ms": point.tree_timer,
        }
        arguments = [
            *(f"--{flag}={value}" for flag, value in flags.items() if value is not None),
            *(f"--set=consensus.{key}={value}" for key, value in consensus.items()),
            # Suspension would take nodes that are down from the start out of the trees.
            *(["--set=membership.suspend=false"] if ":" in point.crash else []),
            *(f"entries/{host}.json" for host in cast),
        ]
        run([binary, "genesis", *arguments], cwd=self.directory / "survey")


def _plan(point: Point, cast: casting.Cast, victims: list[str], directory: Path) -> results.Json:
    # Time for Ansible to reach every host before the load starts.
    lead_s = 6 + len(cast) // 10
    # As in the paper, nodes that are down from the start do not propose, but stay in the trees.
    idle = [index for index, host in enumerate(cast) if host in victims and point.crash_at is None]
    return {
        "dir": str(directory),
        "hosts": casting.parts(point, cast, victims),
        "config": {"storage": _STORAGE} | ({"experiment": {"not_proposing": idle}} if idle else {}),
        "warmup_ms": point.warmup,
        "duration_ms": point.duration,
        "lead_s": lead_s,
        "limit_s": lead_s + point.duration // 1000 + 600,
    }


def _play(
    ansible: Ansible, playbook: str, variables: Mapping[str, Any], options: list[str], log: Path
) -> None:
    with log.open("w") as file:
        if ansible.play(playbook, {**variables, **_SWEEP_NODE}, options, file):
            return
    lines = log.read_text(errors="replace").splitlines()
    first = next((line for line in lines if line.startswith("[ERROR]")), "Ansible failed")
    raise FleetError(f"{first:.400} (see {log})")


def _unpack(directory: Path, cast: casting.Cast) -> dict[str, results.Json]:
    """Writes each host's log and flamegraph, and returns what the survivors measured."""
    measured = {}
    for host, region in cast.items():
        path = directory / f"{host}.zip"
        if not path.exists():
            continue
        with ZipFile(path) as bundle:
            (directory / f"{host}.log").write_bytes(bundle.read("node.log"))
            if "stacks.txt" in bundle.namelist():
                picture = run(["inferno-flamegraph", f"--title={host}"], bundle.read("stacks.txt"))
                (directory / f"{host}.svg").write_bytes(picture)
            if "measured.json" in bundle.namelist():
                known = {"region": region, "block_id": bundle.read("block-id").decode()}
                measured[host] = json.loads(bundle.read("measured.json")) | known
                write_json(directory / f"{host}.json", measured[host])
        path.unlink()
    return measured


def _summary(result: results.Json) -> str:
    latency = result["latency_ms"]
    timing = f"{latency['mean']:.0f} ms" if latency else "no block measured"
    return f"{result['tps']:,.0f} tps, {timing}" + (
        "" if result["agreement"] else ", CHAINS DIFFER"
    )
