"""The command line."""

import ipaddress
import re
import signal
import sys
from argparse import ArgumentParser, ArgumentTypeError
from datetime import timedelta
from pathlib import Path

from . import commands
from .console import FleetError, say
from .grid import duration_ms
from .machine import PAPERS_MACHINE
from .placement import MAX_VALIDATORS, PLACEMENTS, REGIONS


def _path(text: str) -> Path:
    return Path(text).resolve()


def _existing(text: str) -> Path:
    if not Path(text).exists():
        raise ArgumentTypeError(f"{text} does not exist")
    return _path(text)


def _validators(text: str) -> int:
    if not (text.isdecimal() and 1 <= int(text) <= MAX_VALIDATORS):
        raise ArgumentTypeError(f"give a whole number from 1 to {MAX_VALIDATORS}")
    return int(text)


def _operator(text: str) -> str:
    try:
        block = ipaddress.IPv4Network(text, strict=False)
    except ValueError:
        raise ArgumentTypeError("give your public IPv4 address, such as 203.0.113.7") from None
    if block.prefixlen < 16:
        raise ArgumentTypeError(f"{block} would open SSH to strangers; give at most a /16")
    return str(block)


def _time_limit(text: str) -> timedelta:
    try:
        limit = timedelta(milliseconds=duration_ms(text))
    except ValueError as error:
        raise ArgumentTypeError(f"give {error}") from None
    if limit < timedelta(minutes=15):
        raise ArgumentTypeError("hosts need at least 15m to boot and be set up")
    return limit


def _image(text: str) -> tuple[str, str]:
    region, _, image = text.rpartition("=")
    if region and region not in REGIONS:
        raise ArgumentTypeError(f"{region} is not one of {', '.join(REGIONS)}")
    if not re.fullmatch(r"ami-[0-9a-f]+|\w+/.+", image):
        raise ArgumentTypeError("give an id such as ami-0abc, or OWNER/NAME with * for any text")
    return region, image


def _tag(text: str) -> str:
    if not re.fullmatch("[A-Za-z0-9-]+", text):
        raise ArgumentTypeError("give the whole value of one run's duet-run tag")
    return text


def _instance_type(text: str) -> str:
    if not re.fullmatch(r"[a-z0-9-]{1,30}\.[a-z0-9-]{1,30}", text.strip().lower()):
        raise ArgumentTypeError("give one type, such as c6i.2xlarge")
    return text.strip().lower()


def _price(text: str) -> float:
    match = re.fullmatch(r"\$?([0-9]{0,3}\.?[0-9]{1,6})", text.strip())
    if not (match and 0 < float(match[1]) < 1000):
        raise ArgumentTypeError("give dollars for an hour, with a decimal point, such as 0.34")
    return float(match[1])


def _add_machine_options(parser: ArgumentParser) -> None:
    add, default = parser.add_argument_group("instances").add_argument, PAPERS_MACHINE.name
    kind = f"an x86-64 type (default: {default}, as in the paper)"
    add("--instance-type", type=_instance_type, default=default, metavar="TYPE", help=kind)
    price = f"a host's price for an hour, for the estimate; needed unless it is {default}"
    add("--host-price", type=_price, metavar="USD", help=price)


def _add_ec2_options(parser: ArgumentParser, default_limit: str) -> None:
    _add_machine_options(parser)
    add = parser.add_argument_group("EC2").add_argument
    limit = f"when the hosts shut themselves down (default: {default_limit})"
    add("--time-limit", type=_time_limit, metavar="D", help=limit)
    image = "an image's id or OWNER/NAME, for one region or all (default: the latest Ubuntu 24.04)"
    add("--image", type=_image, action="append", default=[], metavar="[REGION=]IMAGE", help=image)
    add("--ssh-user", default="ubuntu", metavar="USER", help="the image's user (default: ubuntu)")
    add("--yes", action="store_true", help="accept the cost without asking")


def _add_node_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--binary", type=_existing, metavar="FILE", help="duet (default: build a portable one)")
    variables = "set variables, as with ansible-playbook"
    add("-e", "--extra-vars", action="append", default=[], metavar="VARS", help=variables)


def _parser() -> ArgumentParser:
    parser = ArgumentParser("fleet", description="Provision, deploy and measure Duet networks.")
    subcommands = parser.add_subparsers(required=True, metavar="COMMAND")
    operator = "your public IPv4 address or block, which alone may use SSH"
    inventory = "an Ansible inventory with the group duet"

    def subcommand(name: str, action: object, summary: str) -> ArgumentParser:
        made = subcommands.add_parser(name, help=summary, description=summary)
        made.set_defaults(action=action)
        return made

    cost = subcommand("cost", commands.show_cost, "list a sweep's points and its cost on EC2")
    cost.add_argument("file", type=_existing, metavar="SWEEP")
    _add_machine_options(cost)

    sweep = subcommand("sweep", commands.sweep, "run or resume a sweep, and write its report")
    sweep.add_argument("file", type=_existing, metavar="SWEEP")
    sweep.add_argument("--out", type=_path, required=True, metavar="DIR", help="for the results")
    hosts = sweep.add_mutually_exclusive_group(required=True).add_argument
    hosts("-i", "--inventory", type=_existing, metavar="FILE", help=inventory)
    hosts("--operator", type=_operator, metavar="IP", help=f"rent hosts on EC2; {operator}")
    _add_node_options(sweep)
    _add_ec2_options(sweep, "twice the expected time")

    up = subcommand("up", commands.up, "launch hosts on EC2, and write DIR/inventory.json")
    up.add_argument("dir", type=_path, metavar="DIR")
    up.add_argument("--validators", type=_validators, required=True, metavar="N")
    up.add_argument("--placement", choices=PLACEMENTS, default="uniform")
    up.add_argument("--operator", type=_operator, required=True, metavar="IP", help=operator)
    _add_ec2_options(up, "4h")

    deploy = subcommand("deploy", commands.deploy, "start a network, or upgrade it in waves")
    add = deploy.add_argument
    add("-i", "--inventory", type=_existing, required=True, metavar="FILE", help=inventory)
    _add_node_options(deploy)

    down = subcommand("down", commands.down, "remove all that a run made on EC2")
    run = down.add_mutually_exclusive_group(required=True).add_argument
    run("dir", type=_path, nargs="?", metavar="DIR")
    run("--tag", type=_tag, help="the value of the run's duet-run tag, if DIR is lost")
    return parser


def _interrupt_once(*_: object) -> None:
    """A second signal must not cut the cleaning up short."""
    for number in commands.STOP_SIGNALS:
        signal.signal(number, lambda *_: say("Still cleaning up."))
    raise KeyboardInterrupt


def main() -> int:
    args = _parser().parse_args()
    for number in commands.STOP_SIGNALS:
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _interrupt_once)
    try:
        args.action(args)
    except (FleetError, OSError) as error:
        say(f"error: {error}")
        return 1
    except KeyboardInterrupt:
        say("Interrupted. The same command goes on from here.")
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
