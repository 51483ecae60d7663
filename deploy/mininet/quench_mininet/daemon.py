"""Runs commands and long-lived processes on Mininet's nodes."""

import os
import shutil
import subprocess
import tempfile
import threading
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path

from mininet.node import Node

from .errors import QuenchError

# Variables with these prefixes are meant for the machine's own daemons, so ours do not get them.
DAEMON_VARIABLES = ("QUENCH_AGENT_", "QUENCH_CONTROLLER_")
CLEAN_EXIT_TIMEOUT_S = 5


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


def run(node: Node | None, *command: str, stdin: str = "", output_suffices: bool = False) -> str:
    """Runs a command without a shell, and returns its output.

    The command must succeed. With `output_suffices`, it is enough that it prints a result.
    """
    words = [*_namespace_prefix(node), *command]
    done = subprocess.run(words, input=stdin, capture_output=True, text=True, check=False)
    if done.returncode != 0 and not (output_suffices and done.stdout):
        message = done.stderr.strip().removeprefix("error: ") or f"{command[0]} failed"
        raise QuenchError(message, bad_input=node is None and done.returncode == 2)
    return done.stdout


class Daemon:
    """A process that ends with this script, however the script ends."""

    def __init__(self, name: str, node: Node | None, command: list[str], pipes: bool = False):
        self.name = name
        self._log = tempfile.TemporaryFile("a+")  # noqa: SIM115 - it lives as long as the process
        self._stopped = threading.Event()
        words = [*_namespace_prefix(node), "setpriv", "--pdeathsig", "KILL", *command]
        started: Future[subprocess.Popen[str]] = Future()
        threading.Thread(target=self._be_parent, args=(words, pipes, started), daemon=True).start()
        self._process = started.result()
        self.pid = self._process.pid
        # Linux may share the CPU between sessions before it looks at a thread's priority. Each
        # host is a session, and the switches, wires and agents must not wait for the hosts.
        if node:
            with suppress(OSError):
                Path(f"/proc/{self.pid}/autogroup").write_text("-10")

    def _be_parent(
        self, command: list[str], pipes: bool, started: "Future[subprocess.Popen[str]]"
    ) -> None:
        """Linux kills the process when the thread that started it ends, so it has its own.

        The caller's thread may be a timer of the user's, which ends at once.
        """
        variables = os.environ.items()
        try:
            process = subprocess.Popen(
                command,
                stdin=subprocess.PIPE if pipes else subprocess.DEVNULL,
                stdout=subprocess.PIPE if pipes else self._log,
                stderr=self._log,
                text=True,
                start_new_session=True,
                env={key: it for key, it in variables if not key.startswith(DAEMON_VARIABLES)},
            )
        except OSError as error:
            started.set_exception(error)
            return
        started.set_result(process)
        self._stopped.wait()

    def read_line(self) -> str:
        """Returns the next line of output. The daemon must have been started with `pipes`."""
        line: str = self._process.stdout.readline() if self._process.stdout else ""
        if not line:
            self._process.wait()
            self.check()
        return line.strip()

    def ask(self, line: str) -> str:
        """Writes a line to the daemon, and returns the line that answers it."""
        self.check()
        print(line, file=self._process.stdin, flush=True)
        return self.read_line()

    def is_running(self) -> bool:
        return self._process.poll() is None

    def check(self) -> None:
        if not self.is_running():
            self._log.seek(0)
            raise QuenchError(f"{self.name} ended:\n{self._log.read()[-2000:]}", bad_input=False)

    def stop(self, cleanly: bool = False) -> None:
        """Kills the process. With `cleanly`, it first gets time to undo its changes to its node."""
        if cleanly:
            self._process.terminate()
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(CLEAN_EXIT_TIMEOUT_S)
        self._process.kill()
        self._process.communicate()
        self._stopped.set()
        self._log.close()
