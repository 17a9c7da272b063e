"""Machines of a test's own, as network namespaces that lead nowhere else. They need no privileges."""

import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.support.machine import program

NEAR, FAR = "192.0.2.1", "192.0.2.2"

_PASS_A_SOCKET = """
import socket, sys
made = socket.socket(int(sys.argv[1]))
socket.send_fds(socket.socket(fileno=0), [b"."], [made.fileno()])
"""


class Machine:
    def __init__(self, pid):
        self.pid = pid
        self.prefix = [program("nsenter"), f"--target={pid}", "--user", "--net", "--mount", "--preserve-credentials"]
        self.prefix.append(f"--wd={Path.cwd()}")

    def run(self, *command, **options):
        subprocess.run([*self.prefix, *command], check=True, timeout=60, **options)

    def ip(self, *commands):
        self.run(program("ip"), "-batch", "-", input="\n".join(commands), text=True)

    def name_hosts(self, path):
        """Make this file its /etc/hosts."""
        self.run(program("mount"), "--bind", path, "/etc/hosts")

    def socket(self, family=socket.AF_INET):
        """A TCP socket of this machine, for use in the test's process."""
        ours, theirs = socket.socketpair()
        with ours, theirs:
            self.run(sys.executable, "-c", _PASS_A_SOCKET, str(family.value), stdin=theirs)
            made = socket.socket(fileno=socket.recv_fds(ours, 1, 1)[1][0])
        made.settimeout(30)
        return made


@contextmanager
def machine(beside=None):
    """A machine with only loopback. One that is made beside another can be joined to it."""
    unshare = [program("unshare"), "--net", "--mount"]
    command = [*beside.prefix, *unshare] if beside else [*unshare, "--map-root-user"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([*command, "sh", "-c", "echo made; exec cat"], text=True, **pipes) as holder:
        if not holder.stdout.readline():
            pytest.skip(f"this machine cannot make a network namespace: {holder.stderr.read()}")
        made = Machine(holder.pid)
        made.ip("link set lo up")
        yield made


@contextmanager
def two_machines():
    """They are at NEAR and FAR, on one cable."""
    with machine() as near, machine(beside=near) as far:
        near.ip(f"link add cable type veth peer name cable netns {far.pid}")
        near.ip(f"address add {NEAR}/24 dev cable", "link set cable up")
        far.ip(f"address add {FAR}/24 dev cable", "link set cable up")
        yield near, far


def vanish(lost):
    """From now on it answers nothing, and has said no goodbye."""
    lost.ip("address flush dev cable")
