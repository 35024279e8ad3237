#!/usr/bin/env python3
"""Compares a loaded validator's CPU time for each byte with the floor.

The floor (bench/floor) only receives, decrypts, hashes, stores, encrypts and sends. The validators
are those of `duet devnet --load max`, with the application that does nothing and then with the
key-value store. Their cost is the CPU time of their processes, RPC and signatures included, over
the transaction bytes that they execute. Run it on an otherwise idle host.
"""

from __future__ import annotations

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections import Counter
from pathlib import Path
from typing import Any

import runs
from runs import Duet, require

FLOOR = Path(__file__).resolve().parent / "floor"
# 750 Mbit/s, all that an m4.xlarge's network carries.
LINE_BYTES_PER_S = 94e6
# Long enough to fill the duplicate window, and to touch the memory that will be used again.
WARM_UP_S = 12
FLOOR_RUNS = 3

Environment = dict[str, str]


def haswell(scratch: Path) -> Environment:
    shim = scratch / "haswell.so"
    subprocess.run(["cc", "-O2", "-shared", "-fPIC", "-o", shim, FLOOR / "haswell.c"], check=True)
    # glibc has chosen its memcpy before a preloaded library starts.
    tunables = "glibc.cpu.hwcaps=-AVX512F,-AVX512VL,-AVX512BW,-AVX512DQ,-AVX512CD"
    return {"LD_PRELOAD": str(shim), "GLIBC_TUNABLES": tunables}


def cost(parts_ns: dict[str, float]) -> dict[str, Any]:
    total = sum(parts_ns.values())
    return {
        "ns_per_byte": round(total, 3),
        "cores_for_94_mb_per_s": round(total * LINE_BYTES_PER_S / 1e9, 3),
        "parts": {name: round(ns, 3) for name, ns in parts_ns.items() if abs(ns) >= 0.0005},
    }


def floor(scratch: Path, environment: Environment) -> dict[str, Any]:
    """The cheapest of a few runs, since noise only adds."""
    line = [FLOOR / "target/release/duet-floor", scratch]
    tries = [json.loads(subprocess.check_output(line, env=environment)) for _ in range(FLOOR_RUNS)]
    return cost(min(tries, key=lambda steps: sum(steps.values())))


def scrape(urls: list[str]) -> Counter[str]:
    """Each sample in whole thousandths, added over the nodes."""
    totals: Counter[str] = Counter()
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    for url in urls:
        with direct.open(f"{url}/metrics", timeout=10) as page:
            for name, value in re.findall(r"^([^#].*) (\S+)$", page.read().decode(), re.MULTILINE):
                totals[name] += round(float(value) * 1000)
    return totals


def validator(
    duet: Duet, args: argparse.Namespace, app: str, environment: Environment
) -> dict[str, Any]:
    duration = f"{WARM_UP_S + args.seconds + 1}s"
    flags = ["--validators", str(args.validators), "--app", app, "--duration", duration, "--json"]
    line = [str(duet.binary), "devnet", "--load", "max", *flags]
    pipe = subprocess.PIPE
    with subprocess.Popen(line, env=environment, stdout=pipe, stderr=pipe, text=True) as devnet:
        assert devnet.stderr is not None
        log, urls = "", list[str]()
        while len(urls) < args.validators and (row := devnet.stderr.readline()):
            log, urls = log + row, urls + re.findall(r"http://[\d.:]+", row)
        require(len(urls) == args.validators, f"the devnet did not start: {log}")
        time.sleep(WARM_UP_S)
        before = scrape(urls)
        time.sleep(args.seconds)
        used = scrape(urls) - before
        output, log = devnet.communicate()
    require(devnet.returncode == 0, f"the devnet failed: {log}")
    executed = used["duet_executed_bytes_total"]
    require(executed > 0, "nothing was executed")
    threads = {
        match[1]: cpu * 1e9 / executed
        for name, cpu in used.items()
        if (match := re.fullmatch(r'duet_shard_cpu_seconds_total\{shard="(.*)"\}', name))
    }
    total = used["process_cpu_seconds_total"] * 1e9 / executed
    result = json.loads(output)
    return cost(threads | {"other": total - sum(threads.values())}) | {
        "tps": round(result["tps"]),
        "copies_per_node": result["copies_per_node"],
        "peak_resident_bytes": max(node["peak_resident_bytes"] for node in result["nodes"]),
    }


def compare(args: argparse.Namespace) -> dict[str, Any]:
    duet = Duet(args.duet)
    build = ["cargo", "build", "--quiet", "--release", "--locked", "--target-dir", "target"]
    subprocess.run(build, cwd=FLOOR, check=True)
    with tempfile.TemporaryDirectory(prefix="duet-cost-") as scratch:
        environment = {**os.environ, **(haswell(Path(scratch)) if args.haswell else {})}
        print("measuring the floor", file=sys.stderr)
        results = {"floor": floor(Path(scratch), environment)}
        for app in ("null", "kv"):
            print(f"measuring validators with the {app} application", file=sys.stderr)
            results[app] = validator(duet, args, app, environment)
            ratio = results[app]["ns_per_byte"] / results["floor"]["ns_per_byte"]
            results[app]["times_the_floor"] = round(ratio, 2)
    return {"haswell": args.haswell, "validators": args.validators, **results}


if __name__ == "__main__":
    parser = runs.arguments(__doc__)
    parser.add_argument("--haswell", action="store_true", help="hide newer instruction sets")
    parser.add_argument("--validators", type=int, default=4, metavar="N", help="[default: 4]")
    parser.add_argument("--seconds", type=int, default=15, help="of each devnet [default: 15]")
    runs.main(lambda: compare(parser.parse_args()))
