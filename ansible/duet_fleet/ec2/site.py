"""One region, as one run sees it."""

import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

import boto3
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError

from ..console import FleetError, say
from ..placement import REGIONS

TAG_KEY = "duet-run"
PATIENCE_S = 600

T = TypeVar("T")
Resource = dict[str, Any]

# For each kind: the call that lists it, and the path to it in the answer.
_LISTINGS = {
    "instance": (
        "describe_instances",
        "Reservations[].Instances[] | [?State.Name != 'terminated']",
    ),
    "volume": ("describe_volumes", "Volumes[?State != 'deleting' && State != 'deleted']"),
    "vpc-peering-connection": (
        "describe_vpc_peering_connections",
        "VpcPeeringConnections[?!contains("
        "['deleting', 'deleted', 'failed', 'rejected', 'expired'], Status.Code)]",
    ),
    "security-group": ("describe_security_groups", "SecurityGroups"),
    "subnet": ("describe_subnets", "Subnets"),
    "internet-gateway": ("describe_internet_gateways", "InternetGateways"),
    "vpc": ("describe_vpcs", "Vpcs"),
}


class Site:
    def __init__(self, session: Any, region: str, tag: str) -> None:
        self.region = region
        self.tag = tag
        self.changes = 0
        retries = {"mode": "standard", "max_attempts": 8}
        self.api = session.client("ec2", region_name=region, config=Config(retries=retries))
        self.quotas = session.client("service-quotas", region_name=region)

    @property
    def prefix(self) -> str:
        """The first half of this region's private addresses."""
        return f"10.{100 + list(REGIONS).index(self.region)}"

    @property
    def block(self) -> str:
        return f"{self.prefix}.0.0/16"

    def find(self, kind: str) -> list[Resource]:
        """The live resources of `kind` that carry the run's tag."""
        filters = [{"Name": f"tag:{TAG_KEY}", "Values": [self.tag]}]
        if kind == "key-pair":
            found = self.api.describe_key_pairs(Filters=filters)["KeyPairs"]
        else:
            call, path = _LISTINGS[kind]
            found = self.api.get_paginator(call).paginate(Filters=filters).search(path)
        # Filters take wildcards, and what is found here may be deleted: compare exactly.
        return [each for each in found if {"Key": TAG_KEY, "Value": self.tag} in each["Tags"]]

    def tags(self, *kinds: str) -> list[Resource]:
        """Tags that a resource gets as it is made, so that no failure leaves one without."""
        tags = [{"Key": key, "Value": self.tag} for key in (TAG_KEY, "Name")]
        return [{"ResourceType": kind, "Tags": tags} for kind in kinds]

    def change(self, call: str, **arguments: Any) -> Resource:
        """Makes a call that may name a resource too new for all of EC2 to know it."""
        self.changes += 1
        for _ in attempts(f"{call} in {self.region}", 60):
            try:
                answer: Resource = getattr(self.api, call)(**arguments)
                break
            except ClientError as error:
                if not code(error).endswith("NotFound"):
                    raise
                say(f"{self.region}: waiting, as {error}")
        return answer


def code(error: ClientError) -> str:
    return str(error.response["Error"].get("Code"))


def attempts(what: str, patience_s: float = PATIENCE_S) -> Iterator[None]:
    """Yields with growing pauses until the caller leaves the loop, or fails."""
    deadline, pause_s = time.monotonic() + patience_s, 0.5
    while time.monotonic() < deadline:
        yield
        time.sleep(pause_s)
        pause_s = min(2 * pause_s, 10)
    raise FleetError(f"gave up on {what} after {patience_s:.0f} s")


def open_sites(regions: Iterable[str], tag: str) -> list[Site]:
    try:
        session = boto3.session.Session()
        return [Site(session, region, tag) for region in regions]
    except BotoCoreError as error:
        raise FleetError(f"cannot use AWS: {error}") from None


def in_each(sites: list[Site], work: Callable[[Site], T]) -> dict[str, T]:
    """Works in all regions at once. One region's failure does not stop the others."""
    with ThreadPoolExecutor(len(sites)) as pool:
        futures = {site.region: pool.submit(work, site) for site in sites}
        # An interrupt lands here, so the pool still ends its work before any teardown starts.
        wait(futures.values())
    results, failures = {}, []
    for region, future in futures.items():
        try:
            results[region] = future.result()
        except (BotoCoreError, ClientError, FleetError) as error:
            failures.append(f"{region}: {error}")
    if failures:
        raise FleetError("\n".join(failures))
    return results
