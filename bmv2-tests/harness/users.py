"""Users who exist only in the tests' own mount namespace, and ways to act as them."""

import contextlib
import sys
import tempfile
from pathlib import Path

from . import run
from .fleet import new_address

# `owner` runs daemons, `admin` starts them with sudo, `member` is listed in the group quench, and
# `quench` has it as its primary group. NAMELESS has no account.
UIDS = {"owner": 61001, "admin": 61002, "member": 61003, "quench": 61004, "nobody": 65534}
NAMELESS = 61005
SUDO = ["env", f"SUDO_UID={UIDS['admin']}"]

FORWARDER = """
import contextlib, os, socket, sys, threading
port, uid, host, far = sys.argv[1:]
listener, target = socket.create_server(("127.0.0.1", int(port))), (host, int(far))
def copy(source, sink):
    with contextlib.suppress(OSError):
        while data := source.recv(65536):
            sink.sendall(data)
        sink.shutdown(socket.SHUT_WR)
print("ready", flush=True)
while True:
    near, _ = listener.accept()
    os.seteuid(int(uid))
    onward = socket.socket()
    os.seteuid(0)
    if onward.connect_ex(target):
        near.close()
        continue
    for pair in ((near, onward), (onward, near)):
        threading.Thread(target=copy, args=pair).start()
"""


@contextlib.contextmanager
def accounts():
    """Creates the accounts for a while, and yields a folder that all of them can write."""
    passwd = [f"{name}:x:{uid}:{uid}::/:/bin/sh" for name, uid in ({"root": 0} | UIDS).items()]
    files = {"passwd": passwd, "group": ["root:x:0:", f"quench:x:{UIDS['quench']}:member"]}
    with tempfile.TemporaryDirectory() as name, contextlib.ExitStack() as mounts:
        (folder := Path(name)).chmod(0o1777)
        for file, lines in files.items():
            (folder / file).write_text("".join(f"{line}\n" for line in lines))
            run("mount", "--no-mtab", "--bind", folder / file, f"/etc/{file}")
            mounts.callback(run, "umount", "--no-mtab", "--lazy", f"/etc/{file}")
        yield folder


def as_user(user, *flags):
    """Returns the prefix that runs a program as `user`.

    The program is opened first, because its folder may be closed to that user.
    """
    uid = UIDS.get(user, user)
    groups = "--init-groups" if user in UIDS else "--clear-groups"
    become = f"setpriv --pdeathsig KILL --reuid {uid} --regid {uid} {groups} {' '.join(flags)}"
    return ["sh", "-c", f'exec 9<"$0" {become} /proc/self/fd/9 "$@"']


def tunnel(fleet, user, address):
    """Returns an address that forwards to `address` from sockets of `user`, like `ssh -L`."""
    near = new_address()
    words = [near.split(":")[1], UIDS[user], *address.split(":")]
    fleet.run(
        f"tunnel{len(fleet.daemons)}", sys.executable, "-c", FORWARDER, *words
    ).process.await_output("ready")
    return near
