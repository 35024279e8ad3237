"""A moto server on loopback, and an environment from which nothing reaches AWS."""

import json
import os
import socket
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from urllib.request import Request, urlopen

import pytest

from duet_fleet.ec2.site import attempts

ENDPOINT = "http://127.0.0.1:5000"
UBUNTU = "ubuntu/images/hvm-ssd-gp3/ubuntu-noble-24.04-amd64-server-"


def _image(number: int, name: str, owner: str) -> dict[str, object]:
    return {
        "ami_id": f"ami-{number:017}",
        "name": name,
        "description": name,
        "owner_id": owner,
        "public": True,
        "virtualization_type": "hvm",
        "architecture": "x86_64",
        "state": "available",
        "platform": None,
        "image_type": "machine",
        "hypervisor": "xen",
        "root_device_name": "/dev/sda1",
        "root_device_type": "ebs",
        "sriov": "simple",
        "creation_date": f"2025-01-0{number}T00:00:00.000Z",
    }


@pytest.fixture(scope="session")
def moto(tmp_path_factory: pytest.TempPathFactory) -> Iterator[None]:
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        pytest.exit("these tests need a network with only loopback; run tests/moto")
    for name in list(os.environ):
        if name.startswith("AWS_") or name.lower().endswith("_proxy"):
            del os.environ[name]
    images = tmp_path_factory.mktemp("moto") / "images.json"
    catalogue = [
        _image(1, UBUNTU + "old", "099720109477"),
        _image(2, UBUNTU + "new", "099720109477"),
        _image(3, UBUNTU + "of-a-stranger", "111111111111"),
    ]
    images.write_text(json.dumps(catalogue))
    os.environ.update(
        AWS_ACCESS_KEY_ID="testing",
        AWS_SECRET_ACCESS_KEY="testing",
        AWS_ENDPOINT_URL=ENDPOINT,
        AWS_EC2_METADATA_DISABLED="true",
        AWS_CONFIG_FILE=os.devnull,
        AWS_SHARED_CREDENTIALS_FILE=os.devnull,
        MOTO_AMIS_PATH=str(images),
    )
    command = [str(Path(sys.executable).with_name("moto_server")), "-H", "127.0.0.1", "-p", "5000"]
    with (
        images.with_name("moto.log").open("w") as log,
        subprocess.Popen(command, stdout=log, stderr=log) as server,
    ):
        try:
            for _ in attempts("moto to start", 120):
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", 5000)) == 0:
                        break
            yield
        finally:
            server.terminate()


@pytest.fixture(autouse=True)
def empty_account(moto: None) -> None:
    urlopen(Request(f"{ENDPOINT}/moto-api/reset", method="POST")).close()
