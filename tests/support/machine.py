"""Programs, samples, ports and waiting."""

import os
import secrets
import shutil
import socket
import time
from contextlib import suppress
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SAMPLES = Path(os.environ.get("DDS_SAMPLES", ROOT.parent / "shared" / "samples")).resolve()


def program(name):
    postgresql = sorted(Path("/usr/lib/postgresql").glob("*/bin"), reverse=True)
    extra = ["/usr/sbin", *map(str, postgresql), str(ROOT / ".venv-s3" / "bin")]
    path = shutil.which(name, path=os.pathsep.join([os.environ["PATH"], *extra]))
    if not path:
        (pytest.fail if os.environ.get("DDS_REQUIRE_PROGRAMS") else pytest.skip)(f"{name} is not installed")
    return path


def sample(name):
    if not SAMPLES.is_dir():
        pytest.skip(f"no real telemetry at {SAMPLES}; $DDS_SAMPLES names its folder")
    return SAMPLES / name


def free_port():
    """One below those that the system hands out by itself, since another test could get such a one meanwhile."""
    while True:
        port = 11000 + secrets.randbelow(21000)
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port


def eventually(condition, what="the condition", patience=60):
    """The first true value. The patience only bounds a failure; it measures nothing."""
    deadline = time.monotonic() + patience
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return value


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def seeds(quick, in_all=0):
    """Seeds for a test's parameter. Those beyond the quick ones are marked as slow. $DDS_SEEDS asks for more."""
    count = int(os.environ.get("DDS_SEEDS", quick))
    return [*range(count), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(count, in_all))]
