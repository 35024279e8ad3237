"""Removes all that carries a run's tag, and nothing else."""

import time

from botocore.exceptions import ClientError

from ..console import FleetError, say
from ..placement import REGIONS
from .site import Resource, Site, attempts, code, in_each, open_sites

# EC2 takes a while to let go of what a terminated instance used.
_RELEASE_S = 180
# Each kind comes before those that it depends on.
_DELETIONS = {
    "volume": ("delete_volume", "VolumeId"),
    "vpc-peering-connection": ("delete_vpc_peering_connection", "VpcPeeringConnectionId"),
    "security-group": ("delete_security_group", "GroupId"),
    "subnet": ("delete_subnet", "SubnetId"),
    "internet-gateway": ("delete_internet_gateway", "InternetGatewayId"),
    "vpc": ("delete_vpc", "VpcId"),
    "key-pair": ("delete_key_pair", "KeyName"),
}
_STILL_IN_USE = ("DependencyViolation", "VolumeInUse", "InvalidStateTransition")


def tear_down(tag: str) -> None:
    """Looks in every region, and trusts no local record of what was made."""
    sites = open_sites(REGIONS, tag)
    try:
        removed = sum(in_each(sites, _clear).values())
    except FleetError as error:
        raise FleetError(
            f"{error}\nSome resources may remain and cost money. Run: fleet down --tag {tag}"
        ) from None
    say(f"Removed {removed} resources. Nothing carries the tag {tag}.")


def _clear(site: Site) -> int:
    removed = _terminate(site)
    deadline = time.monotonic() + _RELEASE_S
    for _ in attempts("the teardown"):
        # An instance that was launched a moment ago may be listed only now.
        removed += _terminate(site)
        left = [(kind, resource) for kind in _DELETIONS for resource in site.find(kind)]
        if not left:
            break
        if time.monotonic() > deadline:
            names = ", ".join(resource[_DELETIONS[kind][1]] for kind, resource in left)
            raise FleetError(f"cannot remove {names}; something without the tag may use them")
        removed += sum(_delete(site, kind, resource) for kind, resource in left)
    return removed


def _terminate(site: Site) -> int:
    seen: set[str] = set()
    for _ in attempts("the instances to terminate"):
        ids = {each["InstanceId"] for each in site.find("instance")}
        if not ids:
            break
        if ids - seen:
            site.change("terminate_instances", InstanceIds=sorted(ids - seen))
        seen |= ids
    return len(seen)


def _delete(site: Site, kind: str, resource: Resource) -> bool:
    call, key = _DELETIONS[kind]
    name = {key: resource[key]}
    try:
        if kind == "internet-gateway":
            for attachment in resource.get("Attachments", []):
                site.api.detach_internet_gateway(VpcId=attachment["VpcId"], **name)
        getattr(site.api, call)(**name)
    except ClientError as error:
        if code(error) not in _STILL_IN_USE and not code(error).endswith("NotFound"):
            raise
        return False
    return True
