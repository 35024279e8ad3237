"""The programs that the tool drives: cargo, duet and ansible-playbook."""

import json
import os
import platform
import shutil
import subprocess
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from .console import FleetError, say
from .files import ANSIBLE_DIR

_TARGET = "x86_64-unknown-linux-gnu"


def run(command: Sequence[str | Path], stdin: bytes = b"", cwd: Path | None = None) -> bytes:
    done = subprocess.run(command, input=stdin, capture_output=True, cwd=cwd)
    if done.returncode != 0:
        shown = " ".join(map(str, command[:2]))
        raise FleetError(f"{shown} failed: {done.stderr.decode(errors='replace').strip()}")
    return done.stdout


def find_binary(given: Path | None) -> Path:
    """A binary that runs here too, since it assembles the genesis and the report."""
    binary = given or _build()
    try:
        run([binary, "--version"])
    except OSError as error:
        raise FleetError(f"{binary} does not run on this machine: {error.strerror}") from None
    return binary


def _build() -> Path:
    """Links glibc statically, and keeps the builder's CPU features out."""
    if (sys.platform, platform.machine()) != ("linux", "x86_64") or not shutil.which("cargo"):
        raise FleetError("building needs cargo on x86-64 Linux; use such a machine, or --binary")
    say("Building a portable binary")
    command = ["cargo", "build", "--release", "--locked", "--bin=duet", f"--target={_TARGET}"]
    # This variable outranks RUSTFLAGS and every config file.
    flags = {"CARGO_ENCODED_RUSTFLAGS": "-Ctarget-feature=+crt-static"}
    done = subprocess.run(
        [*command, "--message-format=json-render-diagnostics"],
        cwd=ANSIBLE_DIR.parent,
        env=os.environ | flags,
        stdout=subprocess.PIPE,
    )
    if done.returncode != 0:
        raise FleetError("the build failed; cargo's message is above")
    made = (json.loads(line).get("executable") for line in done.stdout.splitlines())
    return Path(next(filter(None, made)))


@dataclass(frozen=True)
class Ansible:
    inventory: Path
    binary: Path
    extra_vars: Sequence[str]

    def play(
        self,
        playbook: str,
        variables: Mapping[str, Any],
        options: Sequence[str] = (),
        log: IO[str] | None = None,
    ) -> bool:
        command = [
            str(Path(sys.executable).with_name("ansible-playbook")),
            f"--inventory={self.inventory}",
            *(f"--extra-vars={each}" for each in self.extra_vars),
            f"--extra-vars={json.dumps({**variables, 'duet_binary': str(self.binary)})}",
            *options,
            str(ANSIBLE_DIR / "playbooks" / playbook),
        ]
        environment = {
            "ANSIBLE_CONFIG": str(ANSIBLE_DIR / "ansible.cfg"),
            "LC_ALL": "C.UTF-8",
            # Ansible's own import of an algorithm that is not used here.
            "PYTHONWARNINGS": "ignore:DSA is deprecated",
        }
        with subprocess.Popen(
            command, env=os.environ | environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log
        ) as process:
            try:
                return process.wait() == 0
            finally:
                process.terminate()
