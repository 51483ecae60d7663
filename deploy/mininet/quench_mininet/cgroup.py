"""Cgroups for a script and all that it starts, so that its agents attach to no other."""

import os
import subprocess
import tempfile
from pathlib import Path

# Linux attaches the programs of at most this many agents to one cgroup.
AGENTS_PER_CGROUP = 64
# This waits until its input closes, which happens even if the Python script gets SIGKILL. It then
# moves whatever is still in the cgroups to their parent, and removes them.
CLEANUP_SCRIPT = """
read _
for attempt in $(seq 100); do
    for pid in $(find "$1" -name cgroup.procs -exec cat {} +); do
        echo "$pid" > "$1/../cgroup.procs"
    done
    find "$1" -depth -type d -exec rmdir {} +
    [ -d "$1" ] || exit 0
    sleep 0.05
done
"""


def mount_point() -> Path:
    """Returns where the root of this process's cgroup namespace is mounted."""
    for line in Path("/proc/thread-self/mountinfo").read_text().splitlines():
        root, point = line.split()[3:5]
        if " - cgroup2 " in line and root == "/":
            return Path(point)
    raise FileNotFoundError("cgroup2 is not mounted; run `mount -t cgroup2 none /sys/fs/cgroup`")


class Cgroups:
    """Creates enough nested cgroups for that many agents.

    This process enters the innermost one, where the eBPF programs of all of them apply.
    """

    def __init__(self, prefix: str, agents: int = 1):
        own = Path("/proc/self/cgroup").read_text().split("0::/")[-1].strip()
        self.paths = [Path(tempfile.mkdtemp(prefix=prefix, dir=mount_point() / own))]
        self._cleanup = subprocess.Popen(
            ["sh", "-c", CLEANUP_SCRIPT, "sh", self.paths[0]],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        self.paths[0].chmod(0o755)
        while len(self.paths) * AGENTS_PER_CGROUP < agents:
            self.paths.append(self.paths[-1] / "more")
            self.paths[-1].mkdir()
        (self.paths[-1] / "cgroup.procs").write_text(str(os.getpid()))
        self._agents = 0

    def for_next_agent(self) -> str:
        """Returns the value of `--cgroup` for one more agent, spreading the agents evenly."""
        self._agents += 1
        return f"/{self.paths[self._agents % len(self.paths)].relative_to(mount_point())}"

    def remove(self) -> None:
        self._cleanup.communicate()
