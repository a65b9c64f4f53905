"""Several hosts on one machine. Each has its own network, name and /tmp, and no route outside."""

import os
import shutil
import subprocess
import sys
import uuid
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from benchmarks.cluster import started
from tests.conftest import QUICK_JVM
from tests.deployment.conftest import run, wait_until


def ip(namespace, words):
    subprocess.run(["ip", "-n", namespace, *words.split()], check=True)


class Host:
    """`folder` is its /tmp."""

    def __init__(self, stack, switch, name, address, folder):
        self.name, self.address, self.folder = name, address, folder
        self._stack, self._switch, self._namespace = stack, switch, f"{switch}-{name}"
        stack.enter_context(namespace(self._namespace))
        ip(switch, f"link add to-{name} type veth peer name eth0 netns {self._namespace}")
        ip(switch, f"link set to-{name} master switch up")
        for words in (f"addr add {address}/24 dev eth0", "link set eth0 up", "link set lo up"):
            ip(self._namespace, words)
        folder.mkdir()
        self.environment = {"PATH": os.environ["PATH"], "HOME": "/tmp", "SPARK_LOCAL_IP": address}
        self.environment |= {"AWS_EC2_METADATA_DISABLED": "true", "JAVA_TOOL_OPTIONS": QUICK_JVM}

    def boot(self, names, installed, hidden=()):
        """`installed` gives folders by their names in /tmp, to be read only."""
        (self.folder / "hosts").write_text(f"127.0.0.1 localhost\n{names}")
        steps = [f"hostname {self.name}", "mount --bind hosts /etc/hosts"]
        for name, source in installed.items():
            steps += [f"mkdir {name}", f"mount --bind -o ro '{source}' {name}"]
        steps += [f"mount -t tmpfs none '{folder}'" for folder in hidden]
        steps += ["mount --no-canonicalize --rbind . /tmp", "touch /tmp/up", "exec sleep infinity"]
        command = ["ip", "netns", "exec", self._namespace, "unshare", "--mount", "--uts"]
        command += ["sh", "-ec", "\n".join(steps)]
        holder = self._stack.enter_context(started(command, self.folder / "log", cwd=self.folder))
        wait_until((self.folder / "up").exists, 20)
        self._enter = ["nsenter", "--target", str(holder.pid), "--net", "--mount", "--uts"]

    def _inside(self, command, folder):
        (self.folder / folder).mkdir(exist_ok=True)
        return [*self._enter, "env", f"--chdir=/tmp/{folder}", *map(str, command)]

    def run(self, *command, folder="."):
        return run(self._inside(command, folder), self.environment)

    def start(self, *command, folder="."):
        """Its output goes to `log` in that folder."""
        inside, log = self._inside(command, folder), self.folder / folder / "log"
        return self._stack.enter_context(started(inside, log, env=self.environment))

    def unplug(self):
        ip(self._switch, f"link set to-{self.name} nomaster")


@contextmanager
def namespace(name):
    made = shutil.which("ip") and run(["ip", "netns", "add", name], os.environ)[0] == 0
    if sys.platform != "linux" or not made:
        pytest.skip("needs `ip netns`, and the right to use it")
    try:
        yield
    finally:
        subprocess.run(["ip", "netns", "delete", name], check=True)


@contextmanager
def network(folder: Path, names):
    """The hosts by name, not yet booted, and their /etc/hosts."""
    switch = f"cspm{uuid.uuid4().hex[:6]}"
    with namespace(switch), ExitStack() as stack:
        ip(switch, "link add switch up type bridge")
        hosts = {
            name: Host(stack, switch, name, f"10.77.0.{number}", folder / name)
            for number, name in enumerate(names, 1)
        }
        yield hosts, "".join(f"{host.address} {name}\n" for name, host in hosts.items())
