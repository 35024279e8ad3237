"""One network's life on the four hosts of tests/hosts. Each test goes on from the one before."""

import json
import os
import re
import shlex
import shutil
import signal
import subprocess
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import pytest

from duet_fleet.ec2.hosts import deadline_units
from duet_fleet.ec2.site import attempts
from duet_fleet.files import ANSIBLE_DIR, read_json

HOSTS = ["host1", "host2", "host3", "host4"]
BINARY = Path(os.environ["DUET_BINARY"])


def ssh(host: str, script: str) -> str:
    command = ["ssh", "-F", os.environ["DUET_SSH_CONFIG"], host, "sudo sh -ec", shlex.quote(script)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


def on_each(script: str) -> list[str]:
    return [ssh(host, script) for host in HOSTS]


def start_fleet(*arguments: str | Path, binary: Path = BINARY) -> subprocess.Popen[str]:
    options = [f"--inventory={os.environ['DUET_INVENTORY']}", f"--binary={binary}"]
    command = [ANSIBLE_DIR / "fleet", *arguments, *options]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def fleet(*arguments: str | Path, binary: Path = BINARY, status: int = 0) -> str:
    process = start_fleet(*arguments, binary=binary)
    output = process.communicate()[0]
    print(output)
    assert process.returncode == status
    return output


def wait_until(what: str, holds: Callable[[], Any]) -> None:
    for _ in attempts(what):
        if holds():
            return


def pids() -> list[str]:
    return on_each("systemctl show --property=MainPID --value duet")


def releases() -> list[str]:
    return on_each("readlink /proc/$(systemctl show --property=MainPID --value duet)/exe")


def identities() -> list[str]:
    return on_each("cd /var/lib/duet; sha256sum keys.json genesis.json")


@pytest.fixture(scope="module")
def next_binary(tmp_path_factory: pytest.TempPathFactory) -> Path:
    path = Path(shutil.copy(BINARY, tmp_path_factory.mktemp("next")))
    with path.open("ab") as file:
        file.write(b"the next version")
    return path


def test_a_deploy_starts_confined_validators_with_measured_links() -> None:
    fleet("deploy")
    [text] = set(on_each("cat /var/lib/duet/genesis.json"))
    genesis = json.loads(text)
    assert [entry["name"] for entry in genesis["validators"]] == HOSTS
    assert len(genesis["links"]) == 6 and all(link["rtt_us"] > 0 for link in genesis["links"])
    assert set(on_each("stat -c '%U %a' /var/lib/duet/keys.json")) == {"duet 600"}
    pid = pids()[0]
    status = ssh("host1", f"cat /proc/{pid}/status")
    assert "Seccomp:\t2" in status and "CapBnd:\t0000000000000000" in status
    assert ssh("host1", f"stat -c %U /proc/{pid}") == "duet"
    assert "io_uring" in ssh("host1", f"ls -l /proc/{pid}/fd")
    assert ssh("host1", "cat /proc/sys/net/ipv4/tcp_slow_start_after_idle") == "0"
    ssh("host2", "echo colour=green | duet submit --rpc 127.0.0.1:26657 -")


def test_a_second_deploy_changes_nothing() -> None:
    before = pids()
    assert re.findall(r"changed=(\d+)", fleet("deploy")) == ["0"] * 4
    assert pids() == before


def test_an_upgrade_waits_while_a_validator_is_out_of_reach(
    next_binary: Path, tmp_path: Path
) -> None:
    before = pids()
    # Nothing listens on that port of host4.
    closed = {"ansible_port": "{{ 2222 if inventory_hostname == 'host4' else 22 }}"}
    (tmp_path / "closed.json").write_text(json.dumps(closed))
    output = fleet("deploy", f"-e@{tmp_path}/closed.json", binary=next_binary, status=1)
    assert "would leave at most two thirds" in output
    assert pids() == before


def test_an_upgrade_restarts_one_at_a_time_and_keeps_keys_and_chain(next_binary: Path) -> None:
    kept, old = identities(), releases()
    output = fleet("deploy", "-eduet_wave_size=4", binary=next_binary)
    waves = re.findall(r"TASK \[duet : Restart the node\] \*+\n(.*?)\n\n", output, re.DOTALL)
    assert waves == [f"changed: [{host}]" for host in HOSTS]
    assert not set(releases()) & set(old)
    assert identities() == kept


def test_a_release_that_does_not_start_is_rolled_back_and_goes_no_further(
    next_binary: Path,
) -> None:
    before, running = pids(), releases()
    broken = {"duet_config": {"mempool": {"max_bites": 1}}, "duet_health_wait_s": 15}
    output = fleet("deploy", f"-e{json.dumps(broken)}", binary=next_binary, status=1)
    assert "max_bites" in output and "failed on host1" in output
    assert releases() == running
    assert pids()[1:] == before[1:]


def test_an_interrupted_sweep_resumes_and_reports_beside_the_deployed_chain(tmp_path: Path) -> None:
    before, kept = pids(), identities()
    limit = "--extra-vars=duet_sweep_mbit_s=750"
    command = ("sweep", ANSIBLE_DIR / "sweeps/smoke.toml", f"--out={tmp_path}", limit)
    with start_fleet(*command) as first:
        wait_until(
            "the second point",
            lambda: len(list(tmp_path.glob("points/*/ansible.log"))) > 1 or first.poll(),
        )
        first.send_signal(signal.SIGTERM)
        assert "Interrupted" in first.communicate()[0]
    done = {path: path.read_bytes() for path in tmp_path.glob("points/*/result.json")}
    assert done and f"{4 - len(done)} of 4 points to run" in fleet(*command)
    assert all(path.read_bytes() == content for path, content in done.items())

    paths = list(tmp_path.glob("points/*/result.json"))
    results = [read_json(path) for path in paths]
    assert sorted(len(result["settings"]["crashed"]) for result in results) == [0, 0, 1, 1]
    for path, result in zip(paths, results, strict=True):
        assert result["agreement"] and result["tps"] > 0 and result["latency_ms"]["p50"] > 0
        assert result["clock_error_ms"] is not None
        assert all((path.parent / f"hosts/{host}.log").stat().st_size for host in HOSTS)
        for victim in result["settings"]["crashed"]:
            assert "status=9/KILL" in (path.parent / f"hosts/{victim}.log").read_text()
    assert "gossip" in (tmp_path / "report.html").read_text()
    log = (paths[0].parent / "ansible.log").read_text()
    assert "changed: [host1]" in log.partition("can sustain")[2].partition("TASK")[0]
    assert not any("tbf" in queues for queues in on_each("tc qdisc show"))
    assert (pids(), identities()) == (before, kept)


def test_a_host_powers_off_at_its_time_limit_and_not_before() -> None:
    def install(deadline: datetime) -> None:
        for name, text in deadline_units(deadline).items():
            ssh("host4", f"printf %s {shlex.quote(text)} >/etc/systemd/system/{name}")
        ssh("host4", "systemctl daemon-reload")

    def is_up() -> bool:
        try:
            return ssh("host4", "echo up") == "up"
        except subprocess.CalledProcessError:
            return False

    install(datetime.now(UTC) + timedelta(hours=1))
    ssh("host4", "systemctl start duet-deadline.service")
    assert ssh("host4", "systemctl is-system-running") == "running"
    install(datetime.now(UTC))
    ssh("host4", "systemd-run --on-active=1 systemctl enable --now duet-deadline.timer")
    wait_until("host4 to power off", lambda: not is_up())
