"""What the embedded store keeps, and what it refuses."""

import contextlib
import hashlib
import json
import shutil
import sqlite3
from pathlib import Path

import pytest

from harness import QUENCH, ROOT, quench, wait_for
from harness.api import Agent
from harness.fleet import ecn_policy

FORMAT_1 = ROOT / "compat/state/format-1.sql"


def test_what_was_acknowledged_outlasts_a_kill_and_the_first_policy(fleet):
    (first := fleet.folder / "first.yaml").write_text(ecn_policy(3))
    controller = fleet.start(1, "--policy", first)
    # This takes several pieces in the store.
    long = ecn_policy(8) + f"# {'é' * 98}\n" * 11_000
    controller.apply(long, "-m", "Kept")
    history = controller.history()
    controller.restart()
    assert controller.history() == history
    assert controller.cli("policy", "get").stdout == long
    assert controller.process.await_output("the stored revision 2 stands")
    controller.await_switches(2)
    assert fleet.thresholds() == [{8}]


def put(path, key, value):
    with contextlib.closing(sqlite3.connect(path)) as database, database:
        database.execute("DELETE FROM entries WHERE key = ?", [key])
        if value is not None:
            checksum = hashlib.sha256(key.encode() + b"\0" + value).digest()
            database.execute("INSERT INTO entries VALUES (?, ?, ?)", [key, value, checksum])


def test_a_first_revision_of_an_earlier_release_still_means_tail_drop(fleet):
    """Such a release acknowledged an empty policy without storing anything."""
    controller = fleet.start(1)
    controller.stop()
    other = fleet.controller()
    other.apply(ecn_policy(5))
    other.stop()
    with contextlib.closing(sqlite3.connect(path := fleet.folder / "state/quench.db")) as database:
        (text,) = database.execute("SELECT value FROM entries WHERE key = 'revision/1'").fetchone()
    del (record := json.loads(text))["no_policy"]
    put(path, "revision/1", json.dumps(record).encode())
    controller.start()
    controller.await_switches(1)
    assert (fleet.thresholds(), controller.json("status")["no_policy"]) == ([set()], False)


CORRUPTIONS = {
    "emptied": (lambda path: path.write_bytes(b""), "is damaged: it is empty"),
    "cut": (lambda path: path.write_bytes(path.read_bytes()[:5000]), "is damaged"),
    "text": (lambda path: path.write_text("not a database\n" * 99), "is damaged"),
    "edited": (
        lambda path: path.write_bytes(path.read_bytes().replace(b"k: 8 pkt", b"k: 9 pkt")),
        "does not match its checksum",
    ),
    "headless": (lambda path: put(path, "head", None), '"head" is missing'),
    "newer": (lambda path: put(path, "format", b"3"), "has format 3, and this release reads"),
}


@pytest.mark.parametrize("how", CORRUPTIONS)
def test_a_store_that_cannot_be_used_is_refused_and_left_as_it_is(fleet, how):
    controller = fleet.start(1)
    controller.apply(ecn_policy(8))
    controller.stop()
    spoil, message = CORRUPTIONS[how]
    spoil(path := fleet.folder / "state/quench.db")
    before = path.read_bytes()
    refusal = quench(*controller.command[1:], status=1).stderr
    assert message in refusal
    assert str(path) in refusal
    assert path.read_bytes() == before
    assert fleet.thresholds() == [{8}]


def test_a_store_that_is_gone_is_not_replaced(fleet):
    controller = fleet.start(1)
    controller.stop()
    (fleet.folder / "state/quench.db").unlink()
    assert "the file is gone" in quench(*controller.command[1:], status=1).stderr


def test_controllers_with_copies_of_one_store_do_not_fight_on(fleet):
    first = fleet.start(1)
    copy = shutil.copytree(fleet.folder / "state", fleet.folder / "copy")
    second = fleet.controller("--state", copy)
    wait_for(lambda: any(one.devices()["s1"]["backup"] for one in (first, second)), "one to yield")


def on_a_small_disk(fleet):
    """Returns a controller, and a function that fills its disk and returns the filler."""
    fleet.add_switch()
    (disk := fleet.folder / "disk").mkdir()
    mount = 'mount -t tmpfs -o size=1m none "$0" && exec "$@"'
    controller = fleet.controller(
        "--state", disk, within=["unshare", "-m", "sh", "-c", mount, disk]
    )

    def fill():
        process = Path(f"/proc/{controller.process.child.pid}")
        assert f"{disk} tmpfs" in (process / "mounts").read_text()
        with pytest.raises(OSError, match="No space"):
            (filler := Path(f"{process}/root{disk}/filler")).write_bytes(bytes(2 << 20))
        return filler

    return controller, fill


def test_a_full_disk_refuses_a_revision_and_loses_none(fleet):
    controller, fill = on_a_small_disk(fleet)
    controller.apply(ecn_policy(5))
    filler = fill()
    assert "is full; free some space" in controller.apply(ecn_policy(6), status=1).stderr
    assert (len(controller.history()), fleet.thresholds()) == (2, [{5}])
    filler.unlink()
    assert controller.apply(ecn_policy(6)).stdout == "Revision 3 is current.\n"


def test_a_rollout_that_waits_for_a_full_disk_says_so_and_then_goes_on(fleet):
    controller, fill = on_a_small_disk(fleet)
    controller.apply(ecn_policy(5))
    (path := fleet.folder / "staged.yaml").write_text(ecn_policy(6))
    flags = ["--canary", "s1", "--soak", "500ms", "--controller", controller.address]
    with Agent(controller.address, "h1") as agent:
        agent.confirm()
        following = fleet.run("apply", QUENCH, "policy", "apply", path, *flags).process
        next(agent.settings)
        filler = fill()
        agent.report(revision=3)
        following.await_output("warning: the rollout cannot go on: the disk .* is full")
    status = controller.cli("status")
    assert ("is stalled at stage 1" in status.stdout, "is full" in status.stderr) == (True, True)
    assert controller.metrics().values("quench_rollout_stalled") == [1]
    assert "is full" in controller.cli("doctor", "--duration", "100ms", status=1).stdout
    filler.unlink()
    following.await_output("is held at stage 1")
    status = controller.json("status")
    assert (status["warnings"], status["rollout"]["stalled"]) == ([], "")


def test_a_store_of_format_1_opens_whole(fleet):
    """It has a rollout that was undone, and one that is halfway, on a fabric of two switches."""
    (fleet.folder / "state").mkdir()
    with contextlib.closing(sqlite3.connect(fleet.folder / "state/quench.db")) as database:
        database.executescript(FORMAT_1.read_text())
    fleet.add_switch()
    controller = fleet.controller("--state", fleet.folder / "state")
    assert [
        (r["revision"], r["cause"], r["restores"], r["message"]) for r in controller.history()
    ] == [
        (5, "apply", 0, "Halfway"),
        (4, "rollback", 2, ""),
        (3, "apply", 0, ""),
        (2, "apply", 0, "First"),
        (1, "start", 0, ""),
    ]
    texts = [controller.cli("policy", "get", number).stdout for number in (2, 3, 4, 5)]
    assert texts == [ecn_policy(k) for k in (5, 6, 5, 7)]
    status = controller.json("status")
    assert (status["rollout"]["state"], status["rollout"]["switches"]) == ("running", ["s2"])
    assert [device["wanted_revision"] for device in status["devices"]] == [4, 5, 4, 5]


def test_an_upgrade_keeps_the_constants_of_format_1_until_a_policy_is_applied(fleet):
    controller, path = fleet.start(1), fleet.folder / "next.yaml"
    profile = "{ecn: {min: 5 pkt, max: 40 pkt, probability: 10%}, reaction: dcqcn}"
    controller.apply(f"{{version: 1, profiles: {{p: {profile}}}, apply: [{{profile: p}}]}}")
    controller.stop()
    with contextlib.closing(sqlite3.connect(store := fleet.folder / "state/quench.db")) as database:
        (text,) = database.execute("SELECT value FROM entries WHERE key = 'revision/2'").fetchone()
    del (record := json.loads(text))["derived"]
    put(store, "revision/2", json.dumps(record).encode())
    put(store, "format", b"1")

    def diff():
        return controller.cli("policy", "diff", path).stdout

    # At 100 Mb/s the interval is 20 ms. The timer was 1.1 times that, and is 0.45 times now.
    controller.start()
    assert "timer: 22 ms -> 9 ms" in diff()
    controller.restart()
    fleet.fabric.write_text(json.dumps(json.loads(fleet.fabric.read_text()) | {"flows": "2..4"}))
    assert "Revision 3" in controller.cli("fabric", "reload").stdout
    assert "timer: 22 ms -> 9 ms" in diff()
    assert "Revision 4" in controller.cli("policy", "apply", path).stdout
    assert "It means the same" in diff()
    controller.cli("policy", "rollback")
    assert "timer: 22 ms -> 9 ms" in diff()
