"""The files and commands of the containers, as plain processes. Only addresses and the receiver's folder differ."""

import json
import os
import re
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml

from dds_server.client import DropBox, build_request
from tests.support import wire
from tests.support.machine import ROOT, free_port, program
from tests.support.manual import blocks
from tests.support.receivers import running


@pytest.mark.slow
def test_the_composed_services_deliver(postgresql, tmp_path):
    services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
    dockerfile, ftp, web, team = (ROOT / "Dockerfile").read_text(), free_port(), free_port(), free_port()
    changes = {"0.0.0.0": "127.0.0.1", "database:": "127.0.0.1:", "receiver:": "127.0.0.1:", "5432": postgresql.port}
    changes |= {"2121": ftp, "8080": web, "2122": team, "/tmp": tmp_path / "received"}
    (tmp_path / "received").mkdir()

    def local(text):
        return re.sub("|".join(map(re.escape, changes)), lambda match: str(changes[match[0]]), text)

    postgresql.create(services["database"]["environment"]["POSTGRES_DB"])
    (tmp_path / "dds.toml").write_text(local((ROOT / "deploy/dds.toml").read_text()))
    path = os.pathsep.join([str(Path(sys.executable).parent), str(Path(program("pg_isready")).parent)])
    options = {"cwd": tmp_path, "env": os.environ | {"PATH": path}}

    def run(*command, **more):
        return subprocess.run([local(word) for word in command], capture_output=True, text=True, **options, **more)

    assert all(
        (ROOT / source).exists()
        for line in re.findall(r"COPY (?!--from)(?:--\S+ )?(.+) ", dockerfile)
        for source in line.split()
    )
    ready = ["127.0.0.1" if word == "database" else word for word in services["database"]["healthcheck"]["test"][1:]]
    assert run(*ready).returncode == 0
    health = json.loads(re.search(r"HEALTHCHECK .* CMD (.*)", dockerfile)[1])
    assert run(*health).returncode == 1
    with ExitStack() as stack:
        for name, port in (
            ("receiver", team),
            ("front", web),
            *[("worker", web)] * services["worker"]["deploy"]["replicas"],
        ):
            stack.enter_context(running([local(word) for word in services[name]["command"]], port, **options))
        (tmp_path / "received/packets.bin").write_bytes(b"".join(wire.series(820, 10)))
        for line in re.findall(r"exec front (.*)", blocks("docs/nodes.md", "sh")[0]):
            done = run(*line.split(), input="a\nb\n")
            assert done.returncode == 0, done.stderr
        box = DropBox(f"ftp://127.0.0.1:{ftp}", "TEAM", "a", "b", arrivals=tmp_path / "received")
        with box.fetch(build_request(820), timeout=60) as response:
            assert [packet.data for packet in response] == wire.series(820, 10)
        assert run(*health).returncode == 0
        with (tmp_path / "dds.toml").open("a") as settings:
            settings.write('[links.bench]\nlisten = "udp://127.0.0.1:0"\n')
        assert json.loads(run("dds", "status", "--json").stdout)["missing_roles"] == []
