"""Plays one host's part in a point of a sweep: it offers load, or it crashes.

All hosts start at one moment by their own clocks. What they measure waits in /run for duet_collect.
"""

from __future__ import annotations

import json
import re
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any
from urllib.request import ProxyHandler, build_opener

from ansible.module_utils.basic import AnsibleModule

PROFILE_S = 10


def run(*command: str) -> str:
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def get(rpc: str, route: str) -> str:
    with build_opener(ProxyHandler({})).open(f"http://{rpc}/{route}", timeout=30) as answer:
        return str(answer.read().decode())


def node_pid(name: str) -> str:
    return run("systemctl", "show", "--property=MainPID", "--value", name).strip()


def wait_until(params: dict[str, Any], after_ms: int) -> None:
    """Also stops a job that outlived an interrupted point from touching the next one's node."""
    time.sleep(max(0, params["start_s"] + after_ms / 1000 - time.time()))
    if params["pid"] == "0" or node_pid(params["name"]) != params["pid"]:
        raise OSError("the node's process has ended")


def pushes_per_height(rpc: str) -> float:
    samples = dict(re.findall(r"^(duet_\w+) (\S+)$", get(rpc, "metrics"), re.MULTILINE))
    return float(samples["duet_pushes_total"]) / float(samples["duet_height"])


def clock_error_ms() -> float | None:
    """chrony's bound: the offset left to correct, the dispersion, and half the delay."""
    try:
        fields = run("chronyc", "-c", "tracking").strip().split(",")
    except (OSError, subprocess.CalledProcessError):
        return None
    if fields[13] == "Not synchronised":
        return None
    return 1000 * (abs(float(fields[4])) + float(fields[11]) + float(fields[10]) / 2)


def recent_blocks(rpc: str) -> tuple[int, list[list[int]]]:
    """The node's height, and each block that it remembers as [executed_us, executed_txs]."""
    blocks, height, last = [], 1, None
    while last is None or height <= last:
        feed = json.loads(get(rpc, f"v1/blocks?from={height}"))
        blocks += [[block["executed_us"], block["executed_txs"]] for block in feed["blocks"]]
        height, last = feed["next"], feed["executed"] if last is None else last
    return last, blocks


def offer_load(params: dict[str, Any]) -> Any:
    name, part = params["name"], params["part"]
    # Bound to the node, so that load from an interrupted point cannot reach the next one.
    sandbox = [f"--property={key}={name}.service" for key in ("BindsTo", "After")]
    output = run(
        *("systemd-run", "--quiet", "--wait", "--pipe", "--collect", f"--uid={name}", *sandbox),
        *(f"/opt/{name}/current/duet", "load", "--json", f"--rpc={params['rpc']}"),
        *(f"--rate={part['rate']}", f"--tx-bytes={part['tx_bytes']}"),
        f"--warmup={params['warmup_ms']}ms",
        f"--duration={params['duration_ms']}ms",
    )
    return json.loads(output)


def profile(params: dict[str, Any], out: Path) -> None:
    wait_until(params, params["warmup_ms"])
    pid, measured_s = params["pid"], (params["duration_ms"] - params["warmup_ms"]) / 1000
    # The samples copy stacks, and so perhaps keys. Only the names of functions leave the host.
    # An m4.xlarge exposes no hardware counters, hence the software clock.
    run(
        *("perf", "record", "--event=cpu-clock", "--freq=99", "--call-graph=dwarf", f"--pid={pid}"),
        *("--no-buildid-cache", f"--output={out / 'perf.data'}"),
        *("--", "sleep", str(min(PROFILE_S, measured_s))),
    )


def measure(params: dict[str, Any], out: Path) -> dict[str, Any]:
    part = params["part"]
    if "crash_after_ms" in part:
        wait_until(params, part["crash_after_ms"])
        run("systemctl", "kill", "--signal=KILL", params["name"])
        run("systemctl", "stop", params["name"])
        return {}
    wait_until(params, 0)
    late_ms = 1000 * (time.time() - params["start_s"])
    with ThreadPoolExecutor(1) as pool:
        profiling = pool.submit(profile, params, out) if part["profile"] else None
        load = offer_load(params)
    if profiling:
        profiling.result()
    wait_until(params, params["duration_ms"])
    height, blocks = recent_blocks(params["rpc"])
    measured = {
        "start_s": params["start_s"],
        "late_ms": late_ms,
        "clock_error_ms": clock_error_ms(),
        "pushes_per_height": pushes_per_height(params["rpc"]),
        "load": load,
        "blocks": blocks,
    }
    (out / "measured.json").write_text(json.dumps(measured))
    return {"height": height}


def main() -> None:
    module = AnsibleModule(
        {
            "name": {"required": True},
            "rpc": {"required": True},
            "start_s": {"type": "float", "required": True},
            "warmup_ms": {"type": "int", "required": True},
            "duration_ms": {"type": "int", "required": True},
            "part": {"type": "dict", "required": True},
        }
    )
    try:
        name = module.params["name"]
        outcome = measure({**module.params, "pid": node_pid(name)}, Path("/run", name))
        module.exit_json(changed=True, **outcome)
    except subprocess.CalledProcessError as error:
        module.fail_json(f"{' '.join(error.cmd)} failed: {error.stderr}")
    except (OSError, ValueError) as error:
        module.fail_json(f"The node or its load stopped early: {error}")


if __name__ == "__main__":
    main()
