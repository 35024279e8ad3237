#!/usr/bin/env python3
"""Offers a devnet twice its peak, and checks that it keeps 80% of that and refuses the rest."""

from __future__ import annotations

import argparse

import runs
from runs import Duet, Json, require


def overload(args: argparse.Namespace) -> Json:
    duet, flags = Duet(args.duet), ["devnet", f"--duration={args.duration}", *args.flags]
    peak_tps = duet.result([*flags, "--load=max"])["tps"]
    result = duet.result([*flags, f"--load={round(2 * peak_tps)}"])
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
    parser = runs.arguments(__doc__)
    parser.add_argument(
        "--duration", default="20s", help="of each of the two runs [default: %(default)s]"
    )
    parser.add_argument("flags", nargs="*", help="for `duet devnet`, after --")
    runs.main(lambda: overload(parser.parse_args()))
