#!/usr/bin/env python3
"""Offers a devnet twice its peak, and checks that it keeps 80% of that and refuses the rest."""

from __future__ import annotations

import argparse
import json
import subprocess
import sys
from typing import Any

import localnet
from localnet import require


def devnet(args: argparse.Namespace, load: str) -> Any:
    line = [args.duet, "devnet", "--json", "--load", load, "--duration", args.duration, *args.flags]
    done = subprocess.run(line, stdout=subprocess.PIPE, check=False)
    require(done.returncode == 0, f"the devnet failed at --load {load}")
    return json.loads(done.stdout)


def overload(args: argparse.Namespace) -> dict[str, object]:
    peak_tps = devnet(args, "max")["tps"]
    result = devnet(args, str(round(2 * peak_tps)))
    totals = result["transactions"]
    outcome = {
        "peak_tps": round(peak_tps),
        "overloaded_tps": round(result["tps"]),
        "kept": round(result["tps"] / peak_tps, 3),
        "transactions": totals,
        "peak_resident_bytes": max(node["peak_resident_bytes"] for node in result["nodes"]),
    }
    require(result["tps"] >= 0.8 * peak_tps, f"throughput collapsed: {outcome}")
    require(totals["refused"] > 0, f"nothing was refused: {outcome}")
    require(totals["unconfirmed"] == 0, f"some got neither a commit nor a refusal: {outcome}")
    return outcome


if __name__ == "__main__":
    parser = localnet.parser(__doc__)
    parser.add_argument("--duration", default="20s", help="of each of the two runs")
    parser.add_argument("flags", nargs="*", help="for `duet devnet`, after --")
    arguments = parser.parse_args()
    sys.exit(localnet.main(arguments.duet, lambda: overload(arguments)))
