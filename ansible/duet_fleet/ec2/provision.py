"""Brings a fleet up, and writes the inventory that reaches it."""

import re
import secrets
import shlex
import subprocess
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from ..console import FleetError, say
from ..files import read_json, write_json
from ..machine import PAPERS_MACHINE, Machine
from . import hosts, network, quota
from .site import Resource, Site, in_each, open_sites

AMAZON_TIME_SYNC = "169.254.169.123"
# Marks a directory whose hosts stay until `fleet down`.
STANDING = "standing"


@dataclass(frozen=True)
class Order:
    fleet: Mapping[str, int]
    machine: Machine
    operator: str
    images: Mapping[str, str]
    ssh_user: str
    limit: timedelta


def read_tag(directory: Path) -> str:
    record = directory / "run.json"
    if not record.exists():
        raise FleetError(f"{directory} holds no EC2 run; name the run's directory, or use --tag")
    return str(read_json(record)["tag"])


def ensure_tag(directory: Path) -> str:
    """The tag's random end keeps two people's runs of one name apart."""
    if not (directory / "run.json").exists():
        name = re.sub("[^A-Za-z0-9]+", "-", directory.name)[:40].strip("-")
        tag = f"duet-{name}-{secrets.token_hex(4)}"
        write_json(directory / "run.json", {"version": 1, "tag": tag})
    return read_tag(directory)


def forget_hosts(directory: Path) -> None:
    """Their addresses will soon be strangers'."""
    for name in ("inventory.json", "known_hosts", STANDING):
        (directory / name).unlink(missing_ok=True)


def _require_old_regions(inventory: Path, order: Order) -> None:
    """Hosts in a region that the order leaves out would be cut off, and still be billed."""
    old = read_json(inventory)["duet"]["hosts"].values() if inventory.exists() else []
    if dropped := sorted({host["duet_region"] for host in old} - set(order.fleet)):
        raise FleetError(
            f"the fleet has hosts in {', '.join(dropped)}, which these flags leave out; "
            "ask for at least as many as before, or run `fleet down` first"
        )


def require_same_machine(directory: Path, machine: Machine) -> None:
    """Neither a fleet nor a sweep's results may mix two types of instance."""
    record = directory / "run.json"
    in_use = (directory / "inventory.json").exists() or any(directory.glob("points/*/result.json"))
    if in_use and record.exists():
        before = read_json(record).get("instance_type", PAPERS_MACHINE.name)
        if before != machine.name:
            raise FleetError(
                f"{directory} was begun on {before}; give that --instance-type, or a new directory"
            )


def provision(directory: Path, order: Order) -> Path:
    inventory = directory / "inventory.json"
    _require_old_regions(inventory, order)
    tag = ensure_tag(directory)
    record = directory / "run.json"
    write_json(record, read_json(record) | {"instance_type": order.machine.name})
    say(f"Provisioning under the tag {tag}")
    public_key = _ensure_ssh_key(directory / "ssh-key")
    sites = open_sites(order.fleet, tag)

    def check(site: Site) -> hosts.Offer:
        offer = hosts.find_offer(site, order.machine, order.images)
        new_hosts = order.fleet[site.region] - len(hosts.live_hosts(site))
        quota.require_room(site, order.machine, new_hosts)
        return offer

    offers = in_each(sites, check)
    blocks = [site.block for site in sites]
    networks = in_each(sites, lambda site: network.ensure_network(site, blocks, order.operator))
    requests = in_each(sites, lambda site: network.request_peerings(site, networks))
    in_each(sites, lambda site: network.accept_peerings(site, requests))
    in_each(sites, lambda site: network.ensure_routes(site, networks, requests))
    deadline = datetime.now(UTC) + order.limit

    def launch(site: Site) -> list[Resource]:
        hosts.ensure_key(site, public_key)
        name = site.region
        return hosts.ensure_hosts(site, order.fleet[name], offers[name], networks[name], deadline)

    instances = in_each(sites, launch)
    write_json(inventory, _inventory(directory, order, instances))
    count, changes = sum(map(len, instances.values())), sum(site.changes for site in sites)
    say(f"{count} hosts run in {len(sites)} regions, after {changes} changes.")
    return inventory


def _ensure_ssh_key(path: Path) -> str:
    if not path.exists():
        command = ["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-C", "duet", "-f", str(path)]
        subprocess.run(command, check=True)
    return path.with_suffix(".pub").read_text()


def _inventory(directory: Path, order: Order, instances: Mapping[str, list[Resource]]) -> Resource:
    known_hosts = shlex.quote(f'UserKnownHostsFile="{directory / "known_hosts"}"')
    shared = {
        "ansible_user": order.ssh_user,
        "ansible_ssh_private_key_file": str(directory / "ssh-key"),
        "ansible_ssh_common_args": (
            f"-o IdentitiesOnly=yes -o StrictHostKeyChecking=accept-new -o {known_hosts}"
        ),
        "duet_time_servers": [AMAZON_TIME_SYNC],
        "duet_sweep_mbit_s": order.machine.baseline_mbit_s,
        "duet_boot_wait_s": 600,
        # The volume has 100 GB.
        "duet_retain_bytes": 60_000_000_000,
    }
    members = {
        f"{region}-{each['InstanceId'][-8:]}": {
            "ansible_host": each["PublicIpAddress"],
            "duet_address": each["PrivateIpAddress"],
            "duet_region": region,
        }
        for region, found in instances.items()
        for each in found
    }
    return {"duet": {"vars": shared, "hosts": members}}
