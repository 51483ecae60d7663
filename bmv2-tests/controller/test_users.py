"""Without TLS, the kernel says who is calling, and only some users change the network."""

import contextlib
import json
import os
import re
import socket
import sqlite3
import sys

import pytest
from google.rpc import code_pb2 as code
from p4.v1 import p4runtime_pb2 as pb

from harness import QUENCH, ROOT, fetch, quench, run, wait_for
from harness.api import Agent, channel, generated, rpc_error
from harness.etcd import Etcd
from harness.fleet import Fleet, ecn_policy, new_address
from harness.host import OWN
from harness.lab import Lab, scenario
from harness.p4runtime import Client, station
from harness.users import NAMELESS, SUDO, UIDS, accounts, as_user, tunnel

REFUSED = "may not change the network"


@pytest.fixture
def fleet(monkeypatch):
    for variable in ("SUDO_UID", "SUDO_USER"):
        monkeypatch.delenv(variable, raising=False)
    with accounts() as folder, Fleet(folder) as fleet:
        yield fleet
        for daemon in fleet.daemons:
            print(daemon.log.name, daemon.log.read_text()[-2000:], sep="\n")


def start(fleet, *flags, within=()):
    """Starts a switch that root owns, and a controller."""
    fleet.add_switch()
    return fleet.controller("--state", fleet.folder / "state", *flags, within=within)


def apply(fleet, through, address, k, *flags, status=0):
    (path := fleet.folder / f"k{k}.yaml").write_text(ecn_policy(k))
    command = ["policy", "apply", path, "--controller", address, *flags]
    return run(*through, QUENCH, *command, status=status).stderr


def users_and_authors(controller):
    """The user and the author of each revision after the first."""
    return [(it["user"], it["author"]) for it in reversed(controller.history())][1:]


@pytest.mark.parametrize("kind", ["ipv4", "ipv6", "mapped", "unix"])
def test_an_untrusted_user_reads_and_the_trusted_users_change(fleet, kind):
    port = new_address().split(":")[1]
    listened, address = {
        "ipv4": (f"127.0.0.2:{port}",) * 2,
        "ipv6": (f"[::1]:{port}",) * 2,
        "mapped": (f"127.0.0.1:{port}", f"[::ffff:127.0.0.1]:{port}"),
        "unix": (f"unix:{fleet.folder}/api.sock",) * 2,
    }[kind]
    controller = start(fleet, "--listen", listened, within=SUDO)
    for k, user in enumerate(["admin", "member", "quench"], start=3):
        apply(fleet, as_user(user), address, k, "--author", "root")
    apply(fleet, [], address, 6)
    if kind == "unix":
        assert "Permission denied" in apply(fleet, as_user("nobody"), address, 7, status=1)
        (fleet.folder / "api.sock").chmod(0o666)

    assert f"uid {NAMELESS} {REFUSED}" in apply(fleet, as_user(NAMELESS), address, 7, status=1)
    stranger = [*SUDO, *as_user("nobody"), QUENCH]
    for change in ("policy rollback", "policy continue", "fabric reload"):
        said = run(*stranger, *change.split(), "--controller", address, status=1).stderr
        assert f"nobody {REFUSED}" in said
    assert run(*stranger, "policy", "get", "--controller", address).stdout == ecn_policy(6)
    shown = run(*stranger, "policy", "history", "--controller", address).stdout
    assert re.search(r"^2 .* admin +root +apply", shown, re.M)
    assert [user for user, _ in users_and_authors(controller)] == [
        "admin",
        "member",
        "quench",
        "root",
    ]
    assert fleet.thresholds() == [{6}]


def test_a_controller_trusts_its_own_user_and_follows_the_group_as_it_changes(fleet):
    controller = start(fleet, within=as_user("owner"))
    controller.process.await_output("s1: .*owner may not change this switch")
    stub = generated().ControllerStub(channel(tunnel(fleet, "member", controller.address)))

    def apply_as_member(k):
        stub.ApplyPolicy(generated().ApplyPolicyRequest(text=ecn_policy(k), timeout_ms=1))

    said = apply(fleet, as_user("owner"), controller.address, 3, "--timeout", "100ms", status=1)
    assert "s1 has not confirmed" in said
    assert REFUSED in apply(fleet, as_user("admin"), controller.address, 4, status=1)
    apply_as_member(5)
    (fleet.folder / "group").write_text(f"quench:x:{UIDS['quench']}:\n")
    assert rpc_error(apply_as_member, 6).startswith(f"PERMISSION_DENIED: member {REFUSED}")
    assert users_and_authors(controller) == [("owner", "owner"), ("member", "member")]


def test_insecure_admits_anyone_and_records_whom_it_can(fleet, host):
    port = new_address().split(":")[1]
    controller = start(fleet, "--insecure", "--listen", f"[::]:{port}")
    apply(fleet, as_user("nobody"), controller.address, 3, "--author", "root")
    afar = ["nsenter", f"--net={host.namespace}"]
    apply(fleet, afar, f"{OWN[4]}:{port}", 4, "--author", "root")
    assert users_and_authors(controller) == [("nobody", "root"), ("", "root")]
    assert re.search("not verified +root", controller.cli("policy", "history").stdout)
    with Agent(tunnel(fleet, "nobody", controller.address), "h1") as agent:
        assert agent.confirm().revision == 3


def test_root_of_a_user_namespace_is_the_user_who_made_it(fleet):
    controller = start(fleet)
    (fleet.folder / "quench").touch()
    run("mount", "--no-mtab", "--bind", QUENCH, program := fleet.folder / "quench")
    try:
        command = ["unshare", "--map-root-user", program, "policy", "rollback"]
        options = {"user": UIDS["nobody"], "status": 1}
        said = run(*command, "--controller", controller.address, **options).stderr
    finally:
        run("umount", "--no-mtab", program)
    assert f"nobody {REFUSED}" in said


def test_a_controller_in_a_user_namespace_takes_no_outsider_for_its_own_user(fleet):
    # There its own user is 65534, and the kernel gives that id for every other user too.
    controller = start(fleet, within=["unshare", "--map-user=65534", "--map-group=65534"])
    assert "is not mapped" in apply(fleet, as_user("owner"), controller.address, 3, status=1)
    assert len(controller.history()) == 1


def test_an_untrusted_user_who_hangs_up_before_the_controller_looks_is_not_root(fleet):
    """The kernel gives 0 as the user of a socket that has been closed."""
    controller = start(fleet)
    body = generated().ApplyPolicyRequest(text=ecn_policy(3), timeout_ms=1).SerializeToString()
    fields = {
        ":method": "POST",
        ":scheme": "http",
        ":path": "/quench.v1.Controller/ApplyPolicy",
        "content-type": "application/grpc",
    }
    # RFC 7541, 6.2.2, and RFC 9113, 4.1.
    literals = b"".join(
        bytes([0, len(name), *name.encode(), len(value), *value.encode()])
        for name, value in fields.items()
    )
    frames = [(4, 0, 0, b""), (1, 4, 1, literals), (0, 1, 1, b"\0" + len(body).to_bytes(4) + body)]
    call = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + b"".join(
        len(data).to_bytes(3) + bytes([kind, flags]) + stream.to_bytes(4) + data
        for kind, flags, stream, data in frames
    )

    def send(uid):
        os.fchown((client := socket.socket()).fileno(), uid, uid)
        client.connect(("127.0.0.1", int(controller.address.split(":")[1])))
        client.sendall(call)
        return client

    with controller.paused():
        for _ in range(20):
            send(UIDS["nobody"]).close()
    # The same bytes do make a revision.
    with send(UIDS["member"]):
        assert wait_for(lambda: users_and_authors(controller), "a revision") == [
            ("member", "member")
        ]


def test_the_authors_of_an_earlier_release_stay_and_are_not_verified(fleet):
    (fleet.folder / "state").mkdir()
    with contextlib.closing(sqlite3.connect(fleet.folder / "state/quench.db")) as database:
        database.executescript((ROOT / "compat/state/format-1.sql").read_text())
        rows = database.execute(
            "SELECT value FROM entries WHERE key LIKE 'revision/%' ORDER BY key"
        )
        authors = [json.loads(value)["author"] for (value,) in rows]
    controller = start(fleet)
    controller.cli("policy", "rollback", "--timeout", "100ms", status=1)
    assert users_and_authors(controller) == [*(("", it) for it in authors[1:]), ("root", "root")]


def test_a_follower_and_its_leader_both_check(fleet):
    fleet.add_switch()
    flags = ["--etcd", Etcd(fleet, 1).addresses[0]]
    wait_for((leader := fleet.controller(*flags)).is_leader, "a leader")
    follower = fleet.controller(*flags)
    assert f"nobody {REFUSED}" in apply(fleet, as_user("nobody"), follower.address, 3, status=1)
    apply(fleet, as_user("member"), follower.address, 4)
    assert users_and_authors(leader) == [("member", "member")]


def test_an_untrusted_user_cannot_pose_as_an_agent(fleet):
    controller = start(fleet)
    with Agent(tunnel(fleet, "member", controller.address), "h1") as real:
        real.confirm()
        with Agent(tunnel(fleet, "nobody", controller.address), "h1") as posing:
            assert rpc_error(posing.confirm).startswith("PERMISSION_DENIED: nobody may not act as")
        controller.apply(ecn_policy(3), "--timeout", "100ms", status=1)
        assert real.confirm().revision == 2


@pytest.mark.parametrize("kind", ["tcp", "unix"])
def test_an_agent_takes_no_settings_from_an_untrusted_controller(fleet, kind):
    path = f"unix:{fleet.folder}/api.sock"
    controller = start(fleet, "--listen", path, within=as_user("owner"))
    flags = ["--controller", controller.address if kind == "tcp" else path]
    flags += ["--state", fleet.folder / "agent"]
    with fleet.agent("h1", *flags) as agent:
        agent.process.await_output(f"it is run by owner, who {REFUSED}")
        assert not controller.devices()["h1"]["connected"]
    with fleet.agent("h1", *flags, "--insecure") as agent:
        agent.process.await_output("the controller has no policy")


def test_an_untrusted_user_reads_a_switch_and_changes_nothing(fleet):
    own = fleet.run_switch("s1")["address"]
    with Client(address=own) as primary:
        assert primary.arbitration_status() == code.OK
        primary.push()
        primary.write(entry := (pb.Update.INSERT, station(b"\x01", b"\x01")))
        address = tunnel(fleet, "nobody", own)
        denied = "PERMISSION_DENIED: nobody may not change this switch"
        with Client(election_id=2, address=address) as stranger:
            assert rpc_error(stranger.arbitration_status).startswith(denied)
            # The primary's id is no secret.
            stranger.identity = primary.identity
            assert rpc_error(stranger.write, (pb.Update.DELETE, entry[1])).startswith(denied)
            assert rpc_error(stranger.push).startswith(denied)
            assert stranger.read(pb.Entity(table_entry={})) == [entry[1]]
        with Client(election_id=None, address=address) as stranger:
            assert stranger.arbitration_status() == code.ALREADY_EXISTS
        assert primary.write(entry) == [code.ALREADY_EXISTS]

    def slow_down(address):
        queues = [{"port": 1, "rate_bps": 1000, "buffer_packets": 1}]
        with channel(address) as opened:
            generated().QueuesStub(opened).SetQueues(generated().SetQueuesRequest(queues=queues))

    assert rpc_error(slow_down, address).startswith(denied)
    slow_down(tunnel(fleet, "member", own))
    flags = ["--no-p4", "--insecure", "--", "--grpc-server-addr", open_to_all := new_address()]
    fleet.run("s2", QUENCH, "switch", *flags).process.await_output("^p4runtime")
    slow_down(tunnel(fleet, "nobody", open_to_all))


NAME_HOLDER = """
import os, socket, sys, time
os.seteuid(65534)
held = [socket.socket(socket.AF_UNIX) for _ in sys.argv[1:]]
for one, name in zip(held, sys.argv[1:]):
    one.bind("\\0" + name)
    one.listen()
print("ready", flush=True)
time.sleep(600)
"""


def test_an_untrusted_user_who_takes_the_agents_names_first_blocks_nothing(fleet):
    names = ["quench-agent/h1", "quench-agent/h1/0", "quench-port/h1/0", "quench-agent/eth9"]
    fleet.run("squatter", sys.executable, "-c", NAME_HOLDER, *names).process.await_output("ready")
    assert "no agent runs in this" in quench("agent", "status", status=1).stderr
    assert "no agent runs on h1" in quench("agent", "status", "--interface=h1", status=1).stderr

    (policy := fleet.folder / "policy.yaml").write_text(ecn_policy(3))
    address = start(fleet, "--policy", policy).address
    flags = ["--controller", address, "--state", fleet.folder / "agent"]
    with fleet.agent("h1", *flags) as agent:
        agent.process.await_output("revision 1 is in force")
        for asker in ([], as_user("member")):
            assert "h1 on h1 holds revision 1" in run(*asker, QUENCH, "agent", "status").stdout
        said = run(*as_user("owner"), QUENCH, "agent", "status", status=1).stderr
        assert "answers only root" in said
        second = quench("agent", "--name=h1", "--interface=h1", *flags, status=1)
        assert "another agent runs on h1" in second.stderr
        assert "h1 is left to the agent" in quench("agent", "clean").stderr
        agent.stop()
        assert "is left" not in quench("agent", "clean").stderr


def listening():
    return {line.split()[3] for line in run("ss", "-Hltn").stdout.splitlines()}


def test_a_lab_is_for_the_user_who_ran_sudo(fleet, monkeypatch):
    before = listening()
    monkeypatch.setenv("SUDO_UID", str(UIDS["admin"]))
    with Lab(scenario(fleet.folder, senders=1), "embedded") as lab:
        monkeypatch.delenv("SUDO_UID")
        address = lab.info["controller"]
        assert REFUSED in apply(fleet, as_user("nobody"), address, 3, status=1)
        apply(fleet, as_user("admin"), address, 4)
        # Only these ports of the lab are on the machine's loopback, and the relays lead to pages.
        pages = lab.info["metrics"].split("/")[2]
        relays = [it["targets"][0] for it in json.loads(fetch(f"http://{pages}/targets"))]
        assert listening() - before == {address, pages, *relays}
        assert all("quench_agent_" in fetch(f"http://{relay}/metrics") for relay in relays)
