"""What EC2 says about a type of instance."""

from dataclasses import replace

from botocore.exceptions import ClientError

from ..console import FleetError
from ..machine import PAPERS_MACHINE, Machine
from .site import Site, code, in_each, open_sites


def find_machine(name: str, usd_per_hour: float | None, region: str) -> Machine:
    """Contacts AWS only for a type other than the paper's."""
    if name == PAPERS_MACHINE.name:
        return replace(PAPERS_MACHINE, usd_per_hour=usd_per_hour)
    if usd_per_hour is None:
        raise FleetError(
            f"only the prices of {PAPERS_MACHINE.name} are built in; give the highest hourly price "
            f"of {name} in the fleet's regions with --host-price"
        )
    found = in_each(open_sites([region], tag=""), lambda site: _describe(site, name))
    return replace(found[region], usd_per_hour=usd_per_hour)


def _describe(site: Site, name: str) -> Machine:
    try:
        [found] = site.api.describe_instance_types(InstanceTypes=[name])["InstanceTypes"]
    except ClientError as error:
        if not code(error).startswith("InvalidInstanceType"):
            raise
        raise FleetError(f"there is no instance type {name}") from None
    if "x86_64" not in found["ProcessorInfo"]["SupportedArchitectures"]:
        raise FleetError(f"{name} is not x86-64, which the binary is built for")
    if found.get("BurstablePerformanceSupported"):
        raise FleetError(
            f"{name} runs on CPU credits, so neither its speed nor its cost would be steady"
        )
    card = (found["NetworkInfo"].get("NetworkCards") or [{}])[0]
    if not (card.get("BaselineBandwidthInGbps") and card.get("PeakBandwidthInGbps")):
        raise FleetError(f"EC2 does not give the bandwidth of {name}, so its cost has no ceiling")
    return Machine(
        name,
        vcpus=found["VCpuInfo"]["DefaultVCpus"],
        baseline_mbit_s=round(1000 * card["BaselineBandwidthInGbps"]),
        peak_mbit_s=round(1000 * card["PeakBandwidthInGbps"]),
        ebs_optimized=found["EbsInfo"]["EbsOptimizedSupport"] != "unsupported",
    )
