"""The embedded switch and bmv2 side by side, for tests that compare what the two do."""

import contextlib
import shutil
from itertools import zip_longest

import pytest

from . import BMV2, QUENCH, Process, run, wait_for
from .bench import PORTS, add_veth_pair, pending_frames, tap
from .p4runtime import Client

NEEDS_BMV2 = pytest.mark.skipif(
    not shutil.which(BMV2), reason=f"{BMV2} is not on PATH, so there is no peer"
)
# bmv2 reads the state of its ports from /sys, which must show the tests' network namespace.
OWN_SYSFS = ["unshare", "--mount", "sh", "-c", 'mount -n -t sysfs sysfs /sys && exec "$@"', "sh"]


class Side:
    """One switch, with a primary client and a raw socket behind each port."""

    def __init__(self, command, name, port, folder, target_flags):
        self.name, address = name, f"127.0.0.1:{port}"
        for one in PORTS:
            add_veth_pair(f"{name}-host{one}", f"{name}-port{one}")
        self.sockets = {one: tap(f"{name}-host{one}") for one in PORTS}
        flags = [word for one in PORTS for word in ("-i", f"{one}@{name}-port{one}")]
        flags += ["--no-p4", "--device-id", 1, "--", "--grpc-server-addr", address, *target_flags]
        self.process = Process(folder / f"{name}.log", *command, *flags)
        self.client, self.sent = Client(address=address), {one: [] for one in PORTS}
        self.client.arbitration_status()

    def frames(self):
        """Returns all that each port has sent, in hexadecimal."""
        for port, raw in self.sockets.items():
            self.sent[port] += [frame.hex() for frame in pending_frames(raw)]
        return self.sent

    def exchange(self, frames, count=None):
        """Sends frames to port 1, and returns the `count` that come out, by port."""
        self.sent = {port: [] for port in PORTS}
        for frame in frames:
            self.sockets[1].send(frame)
        count = len(frames) if count is None else count
        wait_for(
            lambda: sum(map(len, self.frames().values())) >= count, f"{self.name}'s frames", 10
        )
        return self.sent

    def close(self):
        self.process.stop()
        self.client.__exit__()
        for port, raw in self.sockets.items():
            raw.close()
            run("ip", "link", "delete", f"{self.name}-host{port}")


@contextlib.contextmanager
def both_switches(folder, *target_flags):
    """Starts the embedded switch and bmv2, each with these flags after `--`."""
    commands = [([QUENCH, "switch"], "own", 9559), ([*OWN_SYSFS, BMV2], "bmv2", 9558)]
    with contextlib.ExitStack() as stack:
        sides = (Side(*command, folder, target_flags) for command in commands)
        yield [stack.enter_context(contextlib.closing(side)) for side in sides]


def assert_same_frames(own, peer, context):
    """Waits until both switches have sent the same frames, or shows the first difference."""
    with contextlib.suppress(AssertionError):
        wait_for(lambda: own.frames() == peer.frames(), "the same frames", timeout=10)
    for port in PORTS:
        for ours, theirs in zip_longest(own.frames()[port], peer.frames()[port]):
            assert ours == theirs, f"{context}, port {port}:\n{ours}\n{theirs}"
