"""Provisioning and teardown, judged by listing the whole account."""

import base64
import json
import os
import signal
import sys
import threading
from collections import Counter
from functools import cache
from pathlib import Path
from typing import Any

import boto3
import pytest
from botocore.client import BaseClient
from botocore.exceptions import ClientError

from duet_fleet import commands
from duet_fleet.__main__ import main
from duet_fleet.console import FleetError
from duet_fleet.ec2 import catalogue
from duet_fleet.ec2.site import Site, open_sites
from duet_fleet.ec2.teardown import tear_down
from duet_fleet.files import ANSIBLE_DIR
from duet_fleet.machine import PAPERS_MACHINE
from duet_fleet.placement import REGIONS
from duet_fleet.sweep import Sweep

OPERATOR = "203.0.113.7"
LISTINGS = {
    "describe_instances": "Reservations[].Instances[] | [?State.Name != 'terminated'].InstanceId",
    "describe_volumes": "Volumes[].VolumeId",
    "describe_network_interfaces": "NetworkInterfaces[].NetworkInterfaceId",
    "describe_vpcs": "Vpcs[].VpcId",
    "describe_subnets": "Subnets[].SubnetId",
    "describe_security_groups": "SecurityGroups[?GroupName != 'default'].GroupId",
    "describe_route_tables": "RouteTables[].RouteTableId",
    "describe_internet_gateways": "InternetGateways[].InternetGatewayId",
    "describe_vpc_peering_connections": (
        "VpcPeeringConnections[?Status.Code != 'deleted'].VpcPeeringConnectionId"
    ),
}


@cache
def ec2(region: str) -> Any:
    return boto3.client("ec2", region_name=region)


def everything(regions: list[str]) -> set[str]:
    found = set()
    for region in regions:
        for call, path in LISTINGS.items():
            found |= set(ec2(region).get_paginator(call).paginate().search(path))
        found |= {key["KeyPairId"] for key in ec2(region).describe_key_pairs()["KeyPairs"]}
    return found


def instances(region: str) -> list[Any]:
    pages = ec2(region).get_paginator("describe_instances").paginate()
    return list(pages.search("Reservations[].Instances[] | [?State.Name == 'running']"))


def fleet(*arguments: object) -> int:
    sys.argv = ["fleet", *map(str, arguments)]
    return main()


def up(directory: Path, validators: int, *options: str) -> int:
    return fleet(
        "up", directory, f"--validators={validators}", f"--operator={OPERATOR}", "--yes", *options
    )


def admitted(instance: Any, region: str) -> set[tuple[str, int | None]]:
    ids = [group["GroupId"] for group in instance["NetworkInterfaces"][0]["Groups"]]
    groups = ec2(region).describe_security_groups(GroupIds=ids)["SecurityGroups"]
    rules = [rule for group in groups for rule in group["IpPermissions"]]
    return {(each["CidrIp"], rule.get("ToPort")) for rule in rules for each in rule["IpRanges"]}


def refuse_launches(monkeypatch: pytest.MonkeyPatch, region: str, codes: list[str]) -> None:
    """moto never runs out of room, so EC2's refusals are played here."""
    change = Site.change

    def refusing(site: Site, call: str, **arguments: Any) -> Any:
        if (site.region, call) == (region, "run_instances") and codes:
            raise ClientError({"Error": {"Code": codes.pop()}}, call)
        return change(site, call, **arguments)

    monkeypatch.setattr(Site, "change", refusing)


def test_ten_regions_come_up_once_and_teardown_leaves_only_what_others_made(
    tmp_path: Path, capsys: pytest.CaptureFixture[str]
) -> None:
    assert up(tmp_path / "colleague" / "run", 2) == 0
    ec2("us-east-1").run_instances(ImageId=f"ami-{1:017}", MinCount=1, MaxCount=1)
    before, run = everything(list(REGIONS)), tmp_path / "run"

    assert up(run, 12) == 0
    made, inventory = everything(list(REGIONS)), (run / "inventory.json").read_text()
    hosts = json.loads(inventory)["duet"]["hosts"].values()
    counts = Counter(host["duet_region"] for host in hosts)
    assert counts == dict.fromkeys(REGIONS, 1) | {"us-east-1": 2, "us-east-2": 2}
    assert sum(name.startswith("pcx-") for name in made - before) == 45
    for region in list(REGIONS)[2:]:
        check_wiring(region)

    capsys.readouterr()
    assert up(run, 12) == 0
    assert "after 0 changes" in capsys.readouterr().err
    assert everything(list(REGIONS)) == made
    assert (run / "inventory.json").read_text() == inventory

    assert fleet("down", run) == 0
    assert everything(list(REGIONS)) == before
    assert not (run / "inventory.json").exists()


def check_wiring(region: str) -> None:
    [host] = instances(region)
    blocks = {f"10.{100 + index}.0.0/16" for index in range(10)}
    assert admitted(host, region) == {(block, None) for block in blocks} | {(f"{OPERATOR}/32", 22)}
    filters = [{"Name": "vpc-id", "Values": [host["VpcId"]]}]
    [table] = ec2(region).describe_route_tables(Filters=filters)["RouteTables"]
    routes = {route["DestinationCidrBlock"]: route for route in table["Routes"]}
    assert routes.keys() == blocks | {"0.0.0.0/0"}
    peerings = ec2(region).describe_vpc_peering_connections()["VpcPeeringConnections"]
    assert len(peerings) == 9
    for peering in peerings:
        ends = (peering["RequesterVpcInfo"], peering["AccepterVpcInfo"])
        [far] = [end["CidrBlock"] for end in ends if end["VpcId"] != host["VpcId"]]
        assert peering["Status"]["Code"] == "active"
        assert routes[far]["VpcPeeringConnectionId"] == peering["VpcPeeringConnectionId"]


def test_a_host_has_the_owners_newest_image_a_fast_disk_and_a_time_limit(tmp_path: Path) -> None:
    assert up(tmp_path, 3, f"--image=us-east-2=ami-{1:017}") == 0
    [host], [overridden], api = instances("us-east-1"), instances("us-east-2"), ec2("us-east-1")
    assert (host["ImageId"], overridden["ImageId"]) == (f"ami-{2:017}", f"ami-{1:017}")
    assert (host["InstanceType"], host["EbsOptimized"]) == ("m4.xlarge", True)
    [volume] = api.describe_volumes()["Volumes"]
    assert (volume["VolumeType"], volume["Size"]) == ("gp3", 100)

    def attribute(name: str) -> Any:
        answer = api.describe_instance_attribute(InstanceId=host["InstanceId"], Attribute=name)
        return answer[name[0].upper() + name[1:]]["Value"]

    assert attribute("instanceInitiatedShutdownBehavior") == "terminate"
    assert b"systemctl poweroff" in base64.b64decode(attribute("userData"))


def test_a_zone_without_room_is_passed_over(
    tmp_path: Path, monkeypatch: pytest.MonkeyPatch
) -> None:
    offerings = ec2("us-east-1").describe_instance_type_offerings(
        LocationType="availability-zone",
        Filters=[{"Name": "instance-type", "Values": ["m4.xlarge"]}],
    )
    zones = sorted(each["Location"] for each in offerings["InstanceTypeOfferings"])
    refuse_launches(monkeypatch, "us-east-1", ["InsufficientInstanceCapacity"])
    assert up(tmp_path, 1) == 0
    assert instances("us-east-1")[0]["Placement"]["AvailabilityZone"] == zones[1]


def test_hosts_spread_over_the_zones_and_additions_even_them_out(
    tmp_path: Path, monkeypatch: pytest.MonkeyPatch
) -> None:
    def zones() -> list[int]:
        held = Counter(host["Placement"]["AvailabilityZone"] for host in instances("us-east-2"))
        return [held[f"us-east-2{letter}"] for letter in "abc"]

    monkeypatch.setattr(commands, "smallest_fleet", lambda sizes: {"us-east-2": sizes[0][0]})
    refuse_launches(monkeypatch, "us-east-2", ["InsufficientInstanceCapacity"])
    assert up(tmp_path, 4) == 0
    assert zones() == [0, 2, 2]
    assert up(tmp_path, 7) == 0
    assert zones() == [3, 2, 2]


def test_another_instance_type_brings_its_own_bandwidth_and_is_kept_to(
    tmp_path: Path, capsys: pytest.CaptureFixture[str]
) -> None:
    for name, complaint in [("m6g.large", "x86-64"), ("t3.large", "credits"), ("x.y", "no inst")]:
        assert up(tmp_path, 1, f"--instance-type={name}", "--host-price=1") == 1
        assert complaint in capsys.readouterr().err
    assert up(tmp_path, 1, "--instance-type=c6i.2xlarge") == 1
    assert "--host-price" in capsys.readouterr().err

    assert up(tmp_path, 1, "--instance-type=c6i.2xlarge", "--host-price=0.482") == 0
    assert "$0.50 an hour" in (shown := capsys.readouterr().err) and "12500 Mbit/s" in shown
    inventory = json.loads((tmp_path / "inventory.json").read_text())
    assert inventory["duet"]["vars"]["duet_sweep_mbit_s"] == 3125
    assert up(tmp_path, 2) == 1
    assert "was begun on c6i.2xlarge" in capsys.readouterr().err
    assert [host["InstanceType"] for host in instances("us-east-1")] == ["c6i.2xlarge"]


def test_the_built_in_machine_is_as_ec2_describes_it() -> None:
    [site] = open_sites(["us-east-1"], "")
    assert catalogue._describe(site, PAPERS_MACHINE.name) == PAPERS_MACHINE


def test_a_quota_that_is_too_small_stops_a_launch_before_anything_is_made(
    tmp_path: Path, monkeypatch: pytest.MonkeyPatch, capsys: pytest.CaptureFixture[str]
) -> None:
    call = BaseClient._make_api_call

    # moto knows no quotas of EC2.
    def with_quota(client: Any, name: str, arguments: Any) -> Any:
        return (
            {"Quota": {"Value": 11.0}}
            if name == "GetServiceQuota"
            else call(client, name, arguments)
        )

    monkeypatch.setattr(BaseClient, "_make_api_call", with_quota)
    for region, kind in [("us-east-1", "g4dn.2xlarge"), ("us-east-2", "c5.2xlarge")]:
        ec2(region).run_instances(ImageId=f"ami-{1:017}", InstanceType=kind, MinCount=1, MaxCount=1)
    assert up(tmp_path, 2) == 1
    shown = capsys.readouterr().err
    assert "us-east-2: 1 more hosts need 4 vCPUs, and 8 of 11 are in use" in shown
    assert "us-east-1:" not in shown and "Removed 0 resources" in shown


def test_a_peering_that_is_still_listed_as_pending_is_accepted_only_once(
    tmp_path: Path, monkeypatch: pytest.MonkeyPatch
) -> None:
    call, accepted, stale_listings = BaseClient._make_api_call, [], [None] * 2

    def lagging(client: Any, name: str, arguments: Any) -> Any:
        if name == "AcceptVpcPeeringConnection":
            accepted.append(arguments)
        answer = call(client, name, arguments)
        if name == "DescribeVpcPeeringConnections" and accepted and stale_listings:
            stale_listings.pop()
            answer["VpcPeeringConnections"][0]["Status"]["Code"] = "pending-acceptance"
        return answer

    monkeypatch.setattr(BaseClient, "_make_api_call", lagging)
    assert up(tmp_path, 2) == 0
    assert (len(accepted), stale_listings) == (1, [])


def test_a_new_operator_address_replaces_the_old_one(tmp_path: Path) -> None:
    assert up(tmp_path, 1) == 0
    assert up(tmp_path, 1, "--operator=198.51.100.9") == 0
    [host] = instances("us-east-1")
    assert admitted(host, "us-east-1") == {("10.100.0.0/16", None), ("198.51.100.9/32", 22)}


def test_a_standing_fleet_is_neither_cut_off_nor_torn_down_by_a_later_command(
    tmp_path: Path, monkeypatch: pytest.MonkeyPatch, capsys: pytest.CaptureFixture[str]
) -> None:
    regions = ["us-east-1", "us-east-2"]
    assert up(tmp_path, 2) == 0
    made = everything(regions)
    assert up(tmp_path, 1) == 1
    assert "hosts in us-east-2" in capsys.readouterr().err

    monkeypatch.setattr(Sweep, "check_tools", lambda _: None)
    monkeypatch.setattr(Sweep, "pin_binary", lambda _, binary: binary)
    file = ANSIBLE_DIR / "sweeps" / "smoke.toml"
    assert fleet("sweep", file, f"--out={tmp_path}", f"--operator={OPERATOR}", "--yes") == 1
    assert "from `fleet up`" in capsys.readouterr().err
    assert everything(regions) == made


def test_a_failed_launch_is_removed_but_a_failed_addition_spares_the_fleet(
    tmp_path: Path, monkeypatch: pytest.MonkeyPatch, capsys: pytest.CaptureFixture[str]
) -> None:
    regions = ["us-east-1", "us-east-2"]
    before = everything(regions)
    refuse_launches(monkeypatch, "us-east-2", ["VcpuLimitExceeded"] * 2)
    assert up(tmp_path, 2) == 1
    assert "raise the quota" in capsys.readouterr().err
    assert everything(regions) == before

    assert up(tmp_path, 1) == 0
    assert up(tmp_path, 2) == 1
    assert len(instances("us-east-1")) == 1
    assert fleet("down", "--tag", json.loads((tmp_path / "run.json").read_text())["tag"]) == 0
    assert everything(regions) == before


@pytest.mark.parametrize("ending", ["failure", "SIGTERM"])
def test_a_sweep_that_ends_early_removes_its_hosts(
    ending: str, tmp_path: Path, monkeypatch: pytest.MonkeyPatch
) -> None:
    regions = list(REGIONS)[:4]
    running: list[Any] = []
    before = everything(regions)

    # Stands in for Ansible, which must not be pointed at moto's addresses.
    def measure(*_: object) -> None:
        running.extend(host for region in regions for host in instances(region))
        if ending == "SIGTERM":
            os.kill(os.getpid(), signal.SIGTERM)
        raise FleetError("the hosts failed")

    monkeypatch.setattr(Sweep, "measure", measure)
    options = [f"--out={tmp_path}", f"--operator={OPERATOR}", "--binary=/bin/true", "--yes"]
    assert fleet("sweep", ANSIBLE_DIR / "sweeps/smoke.toml", *options) == 1
    assert len(running) == 4
    assert everything(regions) == before


def test_teardown_waits_for_a_launch_that_an_interrupt_overtook(
    tmp_path: Path, monkeypatch: pytest.MonkeyPatch
) -> None:
    change, torn_down, launched = Site.change, threading.Event(), threading.Event()

    def slow(site: Site, call: str, **arguments: Any) -> Any:
        if call == "run_instances":
            os.kill(os.getpid(), signal.SIGTERM)
            # A teardown that does not wait gets the time to overtake.
            torn_down.wait(3)
            change(site, call, **arguments)
            return launched.set()
        return change(site, call, **arguments)

    def checked(tag: str) -> None:
        torn_down.set()
        assert launched.is_set()
        tear_down(tag)

    monkeypatch.setattr(Site, "change", slow)
    monkeypatch.setattr(commands, "tear_down", checked)
    assert up(tmp_path, 1) == 1
    assert torn_down.is_set() and instances("us-east-1") == []


def test_nothing_is_made_without_consent_or_without_an_image(
    tmp_path: Path, capsys: pytest.CaptureFixture[str]
) -> None:
    before = everything(["us-east-1"])
    assert fleet("up", tmp_path, "--validators=2", f"--operator={OPERATOR}") == 1
    assert "transfer" in (shown := capsys.readouterr().err) and "pass --yes" in shown
    assert up(tmp_path, 2, "--image=us-east-2=099720109477/absent-*") == 1
    assert "us-east-2: no x86-64 image" in (shown := capsys.readouterr().err)
    assert "Removed 0 resources" in shown
    assert everything(["us-east-1"]) == before
