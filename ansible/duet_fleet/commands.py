"""What each subcommand does."""

import fcntl
import signal
import sys
from argparse import Namespace
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path

from . import cost
from .console import FleetError, confirm, say
from .ec2.catalogue import find_machine
from .ec2.provision import STANDING, Order, forget_hosts, provision, read_tag, require_same_machine
from .ec2.teardown import tear_down
from .grid import Point, read_sweep
from .machine import Machine
from .placement import smallest_fleet
from .sweep import Sweep
from .tools import Ansible, find_binary

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def show_cost(args: Namespace) -> None:
    points = read_sweep(args.file)
    for point in points:
        print(point.name)
    fleet = _fleet_for(points)
    machine = _machine(args, fleet)
    print(f"{len(points)} points on {_describe(fleet, machine)}")
    print(cost.of_sweep(fleet, points, machine))


def up(args: Namespace) -> None:
    fleet = smallest_fleet([(args.validators, args.placement)])
    machine = _machine(args, fleet)
    require_same_machine(args.dir, machine)
    say(_describe(fleet, machine))
    say(f"Idle, they cost ${cost.hosts_usd_per_hour(fleet, machine):,.2f} an hour.")
    order = _approve(args, fleet, machine, args.time_limit or timedelta(hours=4))
    with _locked(args.dir):
        # A fleet that came up earlier may hold a chain, which a failed addition must not destroy.
        is_new = not (args.dir / "inventory.json").exists()
        try:
            inventory = provision(args.dir, order)
        except BaseException as cause:
            if is_new:
                _remove_fleet(args.dir, cause)
            raise
        (args.dir / STANDING).touch()
    say(f"Next: fleet deploy --inventory {inventory}\nTo remove them: fleet down {args.dir}")


def down(args: Namespace) -> None:
    if args.tag:
        tear_down(args.tag)
    else:
        _remove_fleet(args.dir)


def deploy(args: Namespace) -> None:
    ansible = Ansible(args.inventory, find_binary(args.binary), args.extra_vars)
    if not ansible.play("deploy.yml", {}):
        raise FleetError("the deployment is incomplete; mend what failed above, and run it again")


def sweep(args: Namespace) -> None:
    run = Sweep(args.out, read_sweep(args.file))
    with _locked(args.out):
        run.check_tools()
        binary = run.pin_binary(args.binary)
        remaining = run.remaining()
        say(f"{len(remaining)} of {len(run.points)} points to run")
        if remaining and args.inventory:
            run.measure(Ansible(args.inventory, binary, args.extra_vars))
        elif remaining and (args.out / STANDING).exists():
            raise FleetError(
                f"{args.out} holds a fleet from `fleet up`, which this sweep would tear down; "
                "give its inventory with --inventory, or choose another --out"
            )
        elif remaining:
            order = _approve_sweep(args, remaining)
            try:
                run.measure(Ansible(provision(args.out, order), binary, args.extra_vars))
            finally:
                _remove_fleet(args.out, sys.exception())
        run.report(binary)


def _fleet_for(points: Sequence[Point]) -> Mapping[str, int]:
    return smallest_fleet((point.validators, point.placement) for point in points)


def _machine(args: Namespace, fleet: Mapping[str, int]) -> Machine:
    return find_machine(args.instance_type, args.host_price, next(iter(fleet)))


def _describe(fleet: Mapping[str, int], machine: Machine) -> str:
    regions = ", ".join(f"{name} {count}" for name, count in fleet.items())
    return f"{sum(fleet.values())} {machine.name} hosts: {regions}"


def _approve_sweep(args: Namespace, points: Sequence[Point]) -> Order:
    fleet = _fleet_for(points)
    machine = _machine(args, fleet)
    require_same_machine(args.out, machine)
    expected = cost.of_sweep(fleet, points, machine)
    say(f"{_describe(fleet, machine)}\nExpected, at list prices:\n{expected}")
    return _approve(args, fleet, machine, args.time_limit or timedelta(hours=2 * expected.hours))


def _approve(
    args: Namespace, fleet: Mapping[str, int], machine: Machine, limit: timedelta
) -> Order:
    worst = cost.ceiling(fleet, limit / timedelta(hours=1), machine)
    say(
        f"At a burst of {machine.peak_mbit_s} Mbit/s until the hosts shut themselves down:\n{worst}"
    )
    if not args.yes:
        confirm("Launch?")
    return Order(fleet, machine, args.operator, dict(args.image), args.ssh_user, limit)


def _remove_fleet(directory: Path, cause: BaseException | None = None) -> None:
    tag = read_tag(directory)
    say(f"Removing all that carries the tag {tag}")
    # A Ctrl-C now would leave hosts running.
    handlers = {number: signal.signal(number, signal.SIG_IGN) for number in STOP_SIGNALS}
    try:
        tear_down(tag)
        forget_hosts(directory)
    except FleetError as error:
        raise FleetError(f"{cause}\nTeardown failed too:\n{error}" if cause else error) from None
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


@contextmanager
def _locked(directory: Path) -> Iterator[None]:
    directory.mkdir(parents=True, exist_ok=True)
    with (directory / ".lock").open("w") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise FleetError(f"another fleet command is using {directory}") from None
        yield
