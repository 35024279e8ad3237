"""systemd's own verdict on the units that the hosts get."""

import shutil
import subprocess
from datetime import UTC, datetime
from pathlib import Path

from jinja2 import StrictUndefined, Template

from duet_fleet.ec2.hosts import deadline_units
from duet_fleet.files import ANSIBLE_DIR


def analyze(*arguments: str | Path) -> tuple[int, str]:
    done = subprocess.run(["systemd-analyze", *arguments], capture_output=True, text=True)
    return done.returncode, done.stderr


def test_the_nodes_unit_is_valid_and_hardened(tmp_path: Path) -> None:
    source = (ANSIBLE_DIR / "roles/duet/templates/duet.service.j2").read_text()
    text = Template(source, undefined=StrictUndefined).render(duet_name="duet")
    unit = tmp_path / "duet.service"
    # The check wants the program to exist.
    unit.write_text(text.replace("/opt/duet/current/duet", str(shutil.which("true"))))
    # A misspelt key is only a warning, so any message is a failure.
    assert analyze("verify", unit) == (0, "")
    assert analyze("security", "--offline=true", "--threshold=20", unit) == (0, "")


def test_the_plain_unit_is_the_deployed_one_with_another_path() -> None:
    source = (ANSIBLE_DIR / "roles/duet/templates/duet.service.j2").read_text()
    deployed = Template(source, keep_trailing_newline=True).render(duet_name="duet")
    plain = (ANSIBLE_DIR.parent / "packaging/duet.service").read_text()
    assert plain == deployed.replace("/opt/duet/current/", "/usr/local/bin/")


def test_the_time_limits_units_are_valid(tmp_path: Path) -> None:
    for name, text in deadline_units(datetime(2030, 1, 1, tzinfo=UTC)).items():
        (tmp_path / name).write_text(text)
    assert analyze("verify", *tmp_path.iterdir()) == (0, "")
