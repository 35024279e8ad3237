#!/usr/bin/env python3
"""Compares the simulator with ten real nodes on this host, over emulated wide-area links.

Both get the same network and load. Each simulated host has its own cores and disk, while the real
nodes share this machine's, so keep it otherwise idle. Exits with 1 if a figure is over 20% off.
"""

import runs
from runs import BenchError, Duet

TOLERANCE = 0.2


def command() -> None:
    parser = runs.arguments(__doc__, "calibration")
    parser.add_argument("--profile", choices=("tuned", "paper"), help="[default: both]")
    parser.add_argument("--load", default="2000", metavar="N|max", help="[default: 2000]")
    parser.add_argument("--duration", default="30s", metavar="D", help="[default: 30s]")
    parser.add_argument(
        "--gap-ms", type=int, default=200, metavar="MS", help="between blocks [default: 200]"
    )
    parser.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="a setting of the genesis"
    )
    args = parser.parse_args()
    duet, worst = Duet(args.duet), 0.0
    for profile in [args.profile] if args.profile else ["tuned", "paper"]:
        flags = ["--validators=10", f"--profile={profile}", f"--load={args.load}", "--warmup=6s"]
        flags += [f"--set=min_block_gap_ms={args.gap_ms}"]
        flags += [f"--duration={args.duration}", *(f"--set={setting}" for setting in args.set)]
        runs.say(f"{profile}: simulating, then running real nodes for {args.duration}")
        simulated, real = duet.result(["sim", *flags]), duet.result(["devnet", "--wan", *flags])
        for result in (simulated, real):
            runs.save(
                args.out / f"load-{args.load}" / f"{profile}-{result['command']}.json", result
            )
        for figure, ours, theirs in (
            ("tps", simulated["tps"], real["tps"]),
            ("ms", runs.mean_latency_ms(simulated), runs.mean_latency_ms(real)),
        ):
            if not (ours > 0 and theirs > 0):
                raise BenchError(f"a {profile} run committed nothing; lengthen --duration")
            error = ours / theirs - 1
            worst = max(worst, abs(error))
            print(f"{profile}: simulated {ours:.0f} {figure}, real {theirs:.0f} ({error:+.1%})")
    print(duet.run("report", args.out, "--out", args.out / "report.html"), end="")
    if worst > TOLERANCE:
        raise BenchError(f"the simulator is {worst:.0%} off; was this host's CPU or disk full?")


if __name__ == "__main__":
    runs.main(command)
