"""Runs commands and long-lived processes on Mininet's nodes."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from mininet.node import Node

# Variables with these prefixes are meant for the machine's own daemons, so ours do not get them.
DAEMON_VARIABLES = ("QUENCH_AGENT_", "QUENCH_CONTROLLER_")


class QuenchError(Exception):
    """An error that the user can correct. The message says how."""

    def __init__(self, message: str, bad_input: bool = True):
        super().__init__(message)
        self.status = 2 if bad_input else 1


def quench() -> str:
    """Finds the program: $QUENCH, or else the one on PATH, or else this checkout's build."""
    built = Path(__file__).resolve().parents[3] / "target" / "release" / "quench"
    found = shutil.which(os.environ.get("QUENCH", "quench")) or shutil.which(built)
    if found is None:
        raise QuenchError(
            "cannot find `quench`; install it, or name it in $QUENCH", bad_input=False
        )
    return found


def _namespace_prefix(node: Node | None) -> list[str]:
    return ["mnexec", "-a", str(node.pid)] if node else []


def run(node: Node | None, *command: str) -> str:
    """Runs a command that must succeed, without a shell, and returns its output."""
    done = subprocess.run(
        [*_namespace_prefix(node), *command], capture_output=True, text=True, check=False
    )
    if done.returncode != 0:
        message = done.stderr.strip().removeprefix("error: ") or f"{command[0]} failed"
        raise QuenchError(message, bad_input=node is None and done.returncode == 2)
    return done.stdout


def disable_ipv6(node: Node) -> None:
    """Keeps a node's future interfaces from sending frames, which bmv2 would take as input."""
    if Path("/proc/sys/net/ipv6").exists():
        run(node, "sh", "-c", "echo 1 > /proc/sys/net/ipv6/conf/default/disable_ipv6")


def disable_offloads(node: Node, interface: str) -> None:
    """With offloads, frames have unfinished checksums and can be larger than the MTU."""
    features = [word for name in ("tso", "gso", "gro", "sg", "tx", "rx") for word in (name, "off")]
    run(node, "ethtool", "-K", interface, *features)
    if "tx-checksumming: on" in run(node, "ethtool", "-k", interface):
        raise QuenchError(f"checksum offload stays on for {interface}", bad_input=False)


class Daemon:
    """A process that ends with this script, however the script ends."""

    def __init__(self, name: str, node: Node | None, command: list[str], pipe_stdout: bool = False):
        self.name = name
        self._log = tempfile.TemporaryFile("a+")  # noqa: SIM115 - it lives as long as the process
        self._process = subprocess.Popen(
            [*_namespace_prefix(node), "setpriv", "--pdeathsig", "KILL", *command],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE if pipe_stdout else self._log,
            stderr=self._log,
            text=True,
            start_new_session=True,
            env={
                key: value
                for key, value in os.environ.items()
                if not key.startswith(DAEMON_VARIABLES)
            },
        )

    def read_line(self) -> str:
        """Returns the next line of output. The daemon must have been started with `pipe_stdout`."""
        line: str = self._process.stdout.readline() if self._process.stdout else ""
        if not line:
            self._process.wait()
            self.check()
        return line.strip()

    def check(self) -> None:
        if self._process.poll() is not None:
            self._log.seek(0)
            raise QuenchError(f"{self.name} ended:\n{self._log.read()[-2000:]}", bad_input=False)

    def stop(self) -> None:
        self._process.kill()
        self._process.communicate()
        self._log.close()
