"""A real S3 server on loopback: SeaweedFS. Its objects are read through its filer, which is not S3."""

import json
import shutil
import socket
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path
from urllib.parse import quote

import httpx

from tests.support.certificates import self_signed
from tests.support.machine import eventually, is_listening, program

KEYS = {"admin": ["Admin", "Read", "Write", "List"], "uploader": ["Write"], "reader": ["Read", "List"]}
PARTS = [f"{part}.port{kind}" for part in ("master", "volume", "filer", "s3") for kind in ("", ".grpc")]


def _free_ports(names):
    with ExitStack() as stack:
        return {name: stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for name in names}


class S3Server:
    def __init__(self):
        weed = program("weed")
        self.folder = Path(tempfile.mkdtemp(prefix="s3-"))  # short, for the names of its sockets
        self.ports = _free_ports([*PARTS, "s3.port.https"])
        self.certificate = self.folder / "server.pem"
        self_signed(self.certificate)
        identities = [
            {"name": name, "credentials": [{"accessKey": name, "secretKey": f"{name}-secret"}], "actions": actions}
            for name, actions in KEYS.items()
        ]
        (self.folder / "s3.json").write_text(json.dumps({"identities": identities}))
        options = self.ports | {
            "dir": self.folder,
            "ip": "127.0.0.1",
            "ip.bind": "127.0.0.1",
            "master.telemetry": "false",
            "master.peers": "none",
            "master.volumeSizeLimitMB": 256,
            "volume.max": 200,
            "s3": "true",
            "s3.config": self.folder / "s3.json",
            "s3.cert.file": self.certificate,
            "s3.key.file": self.certificate,
            "filer.localSocket": self.folder / "f.sock",
            "s3.localSocket": self.folder / "s.sock",
        }
        usage = subprocess.run([weed, "server", "-h"], capture_output=True, text=True).stderr
        options |= {name: 0 for name in ("s3.port.iceberg", "s3.port.lance") if f"-{name} " in usage}
        with (self.folder / "log").open("w") as log:
            command = [weed, "server", *(f"-{name}={value}" for name, value in options.items())]
            self.process = subprocess.Popen(command, stdout=log, stderr=log, cwd=self.folder)
        filer = f"http://127.0.0.1:{self.ports['filer.port']}/buckets/"
        self.filer = httpx.Client(base_url=filer, trust_env=False, timeout=60)  # a first write waits for a volume
        self.endpoint = f"http://127.0.0.1:{self.ports['s3.port']}"
        self.buckets = 0

    def wait(self):
        eventually(lambda: is_listening(self.ports["s3.port"]) and is_listening(self.ports["s3.port.https"]), "S3")

    def new_bucket(self):
        self.buckets += 1
        name = f"team-{self.buckets}"
        self.filer.post(f"{name}/").raise_for_status()
        return Bucket(self, name)

    def close(self):
        self.process.kill()
        self.process.wait()
        self.filer.close()
        shutil.rmtree(self.folder)


class Bucket:
    def __init__(self, server, name):
        self.server, self.name = server, name

    def target(self, key="uploader", prefix="in", **keys):
        place = {"url": f"s3://{self.name}/{prefix}", "endpoint": self.server.endpoint}
        return place | {"access_key_id": key, "password": f"{key}-secret"} | keys

    def names(self, folder=""):
        """Of its objects, and of the parts of uploads that were never ended."""
        reply = self.server.filer.get(quote(f"{self.name}/{folder}"), headers={"Accept": "application/json"})
        found = []
        for entry in reply.raise_for_status().json()["Entries"] or []:
            name = entry["FullPath"].removeprefix(f"/buckets/{self.name}/")
            found += self.names(f"{name}/") if entry["Mode"] >> 31 else [name]
        return sorted(found)

    def remove(self):
        """Each bucket takes several of the server's volumes, of which it has 200."""
        self.server.filer.delete(self.name, params={"recursive": "true", "ignoreRecursiveError": "true"})

    def write(self, name, content):
        self.server.filer.put(quote(f"{self.name}/{name}"), content=content).raise_for_status()

    def delete(self, name):
        self.server.filer.delete(quote(f"{self.name}/{name}")).raise_for_status()

    def read(self, name):
        return self.server.filer.get(quote(f"{self.name}/{name}")).raise_for_status().content
