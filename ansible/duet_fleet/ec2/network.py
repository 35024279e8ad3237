"""A VPC in each region, peered with all the others.

Validators talk over private addresses. Listing public ones instead would pass a security group's
limit of 60 rules at 60 hosts.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from ..console import FleetError
from .site import Resource, Site, attempts


@dataclass(frozen=True)
class Network:
    block: str
    vpc: str
    gateway: str
    group: str


def ensure_network(site: Site, blocks: list[str], operator: str) -> Network:
    vpcs = site.find("vpc") or [
        site.change("create_vpc", CidrBlock=site.block, TagSpecifications=site.tags("vpc"))["Vpc"]
    ]
    vpc = vpcs[0]["VpcId"]
    return Network(site.block, vpc, _gateway(site, vpc), _group(site, vpc, blocks, operator))


def _gateway(site: Site, vpc: str) -> str:
    tags = site.tags("internet-gateway")
    gateways = site.find("internet-gateway") or [
        site.change("create_internet_gateway", TagSpecifications=tags)["InternetGateway"]
    ]
    gateway: str = gateways[0]["InternetGatewayId"]
    if not gateways[0].get("Attachments"):
        site.change("attach_internet_gateway", InternetGatewayId=gateway, VpcId=vpc)
    return gateway


def _group(site: Site, vpc: str, blocks: list[str], operator: str) -> str:
    """Admits the fleet, and the operator's SSH. Any other rule is revoked."""
    groups = site.find("security-group") or [
        site.change(
            "create_security_group",
            GroupName=site.tag,
            Description="Duet validators and their operator",
            VpcId=vpc,
            TagSpecifications=site.tags("security-group"),
        )
    ]
    group: str = groups[0]["GroupId"]
    wanted: list[Resource] = [
        {"IpProtocol": "-1", "IpRanges": [{"CidrIp": block}]} for block in blocks
    ]
    ssh = {"IpProtocol": "tcp", "FromPort": 22, "ToPort": 22, "IpRanges": [{"CidrIp": operator}]}
    wanted.append(ssh)
    present = [one for rule in groups[0].get("IpPermissions", []) for one in _by_source(rule)]
    if extra := [rule for rule in present if rule not in wanted]:
        site.change("revoke_security_group_ingress", GroupId=group, IpPermissions=extra)
    if missing := [rule for rule in wanted if rule not in present]:
        site.change("authorize_security_group_ingress", GroupId=group, IpPermissions=missing)
    return group


def _by_source(rule: Resource) -> list[Resource]:
    ports = {key: rule[key] for key in ("IpProtocol", "FromPort", "ToPort") if key in rule}
    kinds = ("IpRanges", "Ipv6Ranges", "UserIdGroupPairs", "PrefixListIds")
    return [ports | {kind: [source]} for kind in kinds for source in rule.get(kind, [])]


def ensure_subnet(site: Site, network: Network, zone: str) -> str:
    for subnet in site.find("subnet"):
        if subnet["AvailabilityZone"] == zone:
            return str(subnet["SubnetId"])
    made = site.change(
        "create_subnet",
        VpcId=network.vpc,
        AvailabilityZone=zone,
        CidrBlock=f"{site.prefix}.{8 * (ord(zone[-1]) - ord('a'))}.0/21",
        TagSpecifications=site.tags("subnet"),
    )
    return str(made["Subnet"]["SubnetId"])


def request_peerings(site: Site, networks: Mapping[str, Network]) -> dict[str, str]:
    """Asks each region that sorts later, and returns the connection to each of them."""
    connections = {
        each["AccepterVpcInfo"]["VpcId"]: each for each in site.find("vpc-peering-connection")
    }
    return {
        region: (
            connections.get(network.vpc)
            or site.change(
                "create_vpc_peering_connection",
                VpcId=networks[site.region].vpc,
                PeerVpcId=network.vpc,
                PeerRegion=region,
                TagSpecifications=site.tags("vpc-peering-connection"),
            )["VpcPeeringConnection"]
        )["VpcPeeringConnectionId"]
        for region, network in networks.items()
        if region > site.region
    }


def accept_peerings(site: Site, requests: Mapping[str, Mapping[str, str]]) -> None:
    pending = {asked[site.region] for asked in requests.values() if site.region in asked}
    # A connection may still be listed as pending after it was accepted, and a second try fails.
    accepted: set[str] = set()
    for _ in attempts("the peering connections"):
        for each in site.api.describe_vpc_peering_connections()["VpcPeeringConnections"]:
            connection, status = each["VpcPeeringConnectionId"], each["Status"]
            if connection not in pending:
                continue
            if status["Code"] == "active":
                pending.remove(connection)
            elif status["Code"] == "pending-acceptance" and connection not in accepted:
                site.change("accept_vpc_peering_connection", VpcPeeringConnectionId=connection)
                accepted.add(connection)
            elif status["Code"] in ("failed", "rejected", "expired"):
                raise FleetError(f"{connection} is {status['Code']}: {status.get('Message')}")
        if not pending:
            return


def ensure_routes(
    site: Site, networks: Mapping[str, Network], requests: Mapping[str, Mapping[str, str]]
) -> None:
    """Fills the VPC's main route table, which goes when the VPC does."""
    own = networks[site.region]
    wanted = {"0.0.0.0/0": {"GatewayId": own.gateway}}
    for region in networks.keys() - {site.region}:
        asker, asked = sorted((site.region, region))
        wanted[networks[region].block] = {"VpcPeeringConnectionId": requests[asker][asked]}
    filters = [
        {"Name": "vpc-id", "Values": [own.vpc]},
        {"Name": "association.main", "Values": ["true"]},
    ]
    table = site.api.describe_route_tables(Filters=filters)["RouteTables"][0]
    present = {route.get("DestinationCidrBlock"): route for route in table["Routes"]}
    for block, target in wanted.items():
        if not target.items() <= present.get(block, {}).items():
            call = "replace_route" if block in present else "create_route"
            site.change(
                call, RouteTableId=table["RouteTableId"], DestinationCidrBlock=block, **target
            )
