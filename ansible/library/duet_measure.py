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


def node_pid(name: str) -> str:
    return run("systemctl", "show", "--property=MainPID", "--value", name).strip()


def announced_start_s(link: Path) -> int:
    """The playbook writes the moment as a link's target, which appears whole or not at all."""
    while not link.is_symlink():
        time.sleep(0.1)
    return int(link.readlink().name)


def wait_until(params: dict[str, Any], after_ms: int) -> None:
    """Also stops a job that outlived an interrupted point from touching the next one's node."""
    time.sleep(max(0, params["start_s"] + after_ms / 1000 - time.time()))
    if params["pid"] == "0" or node_pid(params["name"]) != params["pid"]:
        raise OSError("the node's process has ended")


def metrics(rpc: str) -> dict[str, float]:
    with build_opener(ProxyHandler({})).open(f"http://{rpc}/metrics", timeout=30) as answer:
        samples = re.findall(r"^(duet_\w+) (\S+)$", answer.read().decode(), re.MULTILINE)
    return {name: float(value) for name, value in samples}


def clock_error_ms() -> float | None:
    """chrony's bound: the offset left to correct, the dispersion, and half the delay."""
    try:
        fields = run("chronyc", "-c", "tracking").strip().split(",")
    except (OSError, subprocess.CalledProcessError):
        return None
    if fields[13] == "Not synchronised":
        return None
    return 1000 * (abs(float(fields[4])) + float(fields[11]) + float(fields[10]) / 2)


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
    now = metrics(params["rpc"])
    measured = {
        "late_ms": late_ms,
        "clock_error_ms": clock_error_ms(),
        "pushes_per_height": now["duet_pushes_total"] / now["duet_height"],
        "load": load,
    }
    (out / "measured.json").write_text(json.dumps(measured))
    return {"height": int(now["duet_executed_height"])}


def main() -> None:
    module = AnsibleModule(
        {
            "name": {"required": True},
            "rpc": {"required": True},
            "warmup_ms": {"type": "int", "required": True},
            "duration_ms": {"type": "int", "required": True},
            "part": {"type": "dict", "required": True},
        }
    )
    try:
        name = module.params["name"]
        out, pid = Path("/run", name), node_pid(name)
        params = {**module.params, "pid": pid, "start_s": announced_start_s(out / "start")}
        module.exit_json(changed=True, **measure(params, out))
    except subprocess.CalledProcessError as error:
        module.fail_json(f"{' '.join(error.cmd)} failed: {error.stderr}")
    except (OSError, ValueError) as error:
        module.fail_json(f"The node or its load stopped early: {error}")


if __name__ == "__main__":
    main()
