"""The instances: their image, their zones, and their time limit."""

import json
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime

from botocore.exceptions import ClientError

from ..console import FleetError, say
from ..machine import Machine
from . import quota
from .network import Network, ensure_subnet
from .site import Resource, Site, attempts, code

# Canonical's account, and Ubuntu 24.04.
DEFAULT_IMAGE = "099720109477/ubuntu/images/hvm-ssd-gp3/ubuntu-noble-24.04-amd64-server-*"
# 125 MiB/s is above an m4.xlarge's 750 Mbit/s to EBS.
_VOLUME = {"VolumeType": "gp3", "VolumeSize": 100, "Iops": 3000, "Throughput": 125}
_ZONE_REFUSALS = ("InsufficientInstanceCapacity", "Unsupported")


@dataclass(frozen=True)
class Offer:
    """What a region can launch."""

    machine: Machine
    image: Resource
    zones: list[str]


def find_offer(site: Site, machine: Machine, images: Mapping[str, str]) -> Offer:
    """`images` maps a region, or "" for all the others, to an image's id or OWNER/NAME."""
    wanted = images.get(site.region) or images.get("") or DEFAULT_IMAGE
    owner, _, name = wanted.partition("/")
    filters = [
        {"Name": "architecture", "Values": ["x86_64"]},
        {"Name": "state", "Values": ["available"]},
        {"Name": "name" if name else "image-id", "Values": [name or wanted]},
    ]
    found = site.api.describe_images(Filters=filters, **({"Owners": [owner]} if name else {}))
    if not found["Images"]:
        raise FleetError(f"no x86-64 image matches {wanted}; choose one with --image")
    offerings = site.api.describe_instance_type_offerings(
        LocationType="availability-zone",
        Filters=[{"Name": "instance-type", "Values": [machine.name]}],
    )["InstanceTypeOfferings"]
    # A longer name is a Local Zone's, which lies far from its region.
    zones = [each["Location"] for each in offerings if each["Location"][:-1] == site.region]
    if not zones:
        raise FleetError(f"no zone offers {machine.name} to this account; see --instance-type")
    newest = max(found["Images"], key=lambda image: image["CreationDate"])
    return Offer(machine, newest, sorted(zones))


def deadline_units(deadline: datetime) -> dict[str, str]:
    """Powers a host off at `deadline`, or at once if it boots later than that."""
    moment = deadline.astimezone(UTC).strftime("%Y-%m-%d %H:%M:%S UTC")
    return {
        "duet-deadline.timer": (
            "[Timer]\nOnBootSec=1min\nOnUnitActiveSec=1min\nAccuracySec=1s\n"
            "[Install]\nWantedBy=timers.target\n"
        ),
        "duet-deadline.service": (
            f"[Unit]\nDescription=Power off after {moment}\n"
            "[Service]\nType=oneshot\nLogLevelMax=notice\n"
            f"ExecStart=/bin/sh -c 'test $$(date +%%s) -lt {int(deadline.timestamp())}"
            " || systemctl poweroff'\n"
        ),
    }


def _user_data(deadline: datetime) -> str:
    config = {
        "write_files": [
            {"path": f"/etc/systemd/system/{name}", "content": text}
            for name, text in deadline_units(deadline).items()
        ],
        "runcmd": [["systemctl", "enable", "--now", "--no-block", "duet-deadline.timer"]],
    }
    return "#cloud-config\n" + json.dumps(config)


def ensure_key(site: Site, public_key: str) -> None:
    if not site.find("key-pair"):
        site.change(
            "import_key_pair",
            KeyName=site.tag,
            PublicKeyMaterial=public_key.encode(),
            TagSpecifications=site.tags("key-pair"),
        )


def ensure_hosts(
    site: Site, count: int, offer: Offer, network: Network, deadline: datetime
) -> list[Resource]:
    """Launches what is missing, and returns the running instances. It never removes one."""
    held = Counter(each["Placement"]["AvailabilityZone"] for each in live_hosts(site))
    zones = list(offer.zones)
    while (missing := count - held.total()) > 0:
        if not zones:
            raise FleetError(
                f"no zone has room for {missing} {offer.machine.name}; try again later"
            )
        zone, share = next(iter(spread(missing, zones, held).items()))
        if _launch(site, zone, share, offer, network, deadline):
            held[zone] += share
        else:
            zones.remove(zone)
    for _ in attempts(f"{count} instances to run"):
        live = live_hosts(site)
        ready = [e for e in live if e["State"]["Name"] == "running" and e.get("PublicIpAddress")]
        if len(ready) >= max(count, len(live)):
            break
    return sorted(ready, key=lambda each: each["InstanceId"])


def live_hosts(site: Site) -> list[Resource]:
    return [e for e in site.find("instance") if e["State"]["Name"] in ("pending", "running")]


def spread(count: int, zones: list[str], held: Counter[str]) -> Counter[str]:
    """Each new host goes to the zone that has the fewest, so that one outage stops few."""
    added: Counter[str] = Counter()
    for _ in range(count):
        added[min(zones, key=lambda zone: held[zone] + added[zone])] += 1
    return added


def _launch(
    site: Site, zone: str, count: int, offer: Offer, network: Network, deadline: datetime
) -> bool:
    """Returns whether the zone had room."""
    disk = _VOLUME | {"Encrypted": True, "DeleteOnTermination": True}
    interface = {
        "DeviceIndex": 0,
        "SubnetId": ensure_subnet(site, network, zone),
        "Groups": [network.group],
        "AssociatePublicIpAddress": True,
        "DeleteOnTermination": True,
    }
    try:
        site.change(
            "run_instances",
            ImageId=offer.image["ImageId"],
            InstanceType=offer.machine.name,
            MinCount=count,
            MaxCount=count,
            KeyName=site.tag,
            EbsOptimized=offer.machine.ebs_optimized,
            BlockDeviceMappings=[{"DeviceName": offer.image["RootDeviceName"], "Ebs": disk}],
            NetworkInterfaces=[interface],
            MetadataOptions={"HttpTokens": "required"},
            InstanceInitiatedShutdownBehavior="terminate",
            UserData=_user_data(deadline),
            TagSpecifications=site.tags("instance", "volume"),
        )
    except ClientError as error:
        if code(error) == "VcpuLimitExceeded":
            raise FleetError(
                f"{count} more hosts need {count * offer.machine.vcpus} vCPUs; raise the quota "
                f"for their family, such as {quota.NAME}, in Service Quotas"
            ) from None
        if code(error) not in _ZONE_REFUSALS:
            raise
        say(f"{zone}: {code(error)}")
        return False
    say(f"{zone}: launched {count}")
    return True
