"""Whether the account may run the hosts, asked before anything is made."""

import re

from botocore.exceptions import BotoCoreError, ClientError

from ..console import FleetError, say
from ..machine import Machine
from .site import Resource, Site

NAME = '"Running On-Demand Standard instances"'
_CODE = "L-1216C47A"
# The families that it counts. Those that only begin alike have quotas of their own.
_STANDARD = re.compile(r"(?!dl|hpc|inf|mac|trn)[acdhimrtz]")


def require_room(site: Site, machine: Machine, new_hosts: int) -> None:
    """A quota that cannot be read is no reason to stop, since a launch would still report it."""
    if new_hosts <= 0:
        return
    if not _STANDARD.match(machine.name):
        say(f"{site.region}: {machine.name} has a quota of its own, which is not checked")
        return
    try:
        quota = int(
            site.quotas.get_service_quota(ServiceCode="ec2", QuotaCode=_CODE)["Quota"]["Value"]
        )
    except (BotoCoreError, ClientError) as error:
        say(f"{site.region}: the vCPU quota is not checked, as it cannot be read: {error}")
        return
    needed, used = new_hosts * machine.vcpus, _vcpus_in_use(site)
    if used + needed > quota:
        raise FleetError(
            f"{new_hosts} more hosts need {needed} vCPUs, and {used} of {quota} are in use; "
            f"raise the quota {NAME} to {used + needed} in Service Quotas"
        )


def _vcpus_in_use(site: Site) -> int:
    """By anyone in the account. Spot instances have a quota of their own."""
    filters = [{"Name": "instance-state-name", "Values": ["pending", "running"]}]
    pages = site.api.get_paginator("describe_instances").paginate(Filters=filters)
    counted: list[Resource] = [
        each
        for each in pages.search("Reservations[].Instances[]")
        if _STANDARD.match(each["InstanceType"]) and each.get("InstanceLifecycle") != "spot"
    ]
    vcpus = {}
    for name in {each["InstanceType"] for each in counted}:
        [found] = site.api.describe_instance_types(InstanceTypes=[name])["InstanceTypes"]
        vcpus[name] = found["VCpuInfo"]["DefaultVCpus"]
    return sum(vcpus[each["InstanceType"]] for each in counted)
