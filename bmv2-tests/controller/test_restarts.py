"""What a controller starts on: its default store, files that have changed, and files with typos."""

import json
import os
import shutil
import signal
from pathlib import Path

import pytest

from harness import quench, wait_for
from harness.etcd import Etcd, await_leader
from harness.fat_tree import fat_tree
from harness.fleet import ecn_policy


@pytest.fixture
def policy(fleet):
    fleet.add_switch()
    (path := fleet.folder / "policy.yaml").write_text(ecn_policy(3))
    return path


def restart(controller):
    """Restarts the controller, and returns its revision once the switch holds it."""
    controller.restart()
    controller.await_switches(revision := controller.json("status")["revision"])
    return revision


def test_each_fabric_file_has_a_store_in_the_users_state_folder(fleet, policy, monkeypatch):
    monkeypatch.setenv("HOME", str(home := fleet.folder / "home"))
    monkeypatch.delenv("XDG_STATE_HOME")
    quench("controller", "--fabric", policy, status=2)
    assert not home.exists()
    controller = fleet.controller()
    assert "warning: the controller" not in controller.apply(ecn_policy(5), "-m", "Kept").stderr
    controller.stop()
    (store,) = home.glob(".local/state/quench/controller/*/quench.db")
    assert store.parent.stat().st_mode & 0o777 == 0o700

    (link := fleet.folder / "link.json").symlink_to(fleet.fabric)
    paths = {link: "Kept", Path(os.path.relpath(fleet.fabric)): "Kept"}
    for fleet.fabric, message in (paths | {shutil.copy(link, home): ""}).items():
        controller = fleet.controller()
        assert controller.history()[0]["message"] == message
        controller.stop()


def test_a_user_with_no_state_folder_is_told_to_name_one(fleet, policy, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(policy))
    said = fleet.controller().apply(ecn_policy(3)).stderr
    assert "forgets its revisions when it stops, so give it --state" in said


def test_a_policy_file_becomes_a_revision_only_when_it_has_changed(fleet, policy):
    controller = fleet.controller("--policy", policy)
    controller.apply(ecn_policy(5))
    policy.write_text("# The same\n" + ecn_policy(3))
    assert (restart(controller), fleet.thresholds()) == (2, [{5}])
    policy.write_text(ecn_policy(4))
    assert (restart(controller), fleet.thresholds()) == (3, [{4}])
    assert controller.history()[0]["cause"] == "start"
    policy.write_text(ecn_policy(6))
    controller.apply(ecn_policy(6))
    controller.apply(ecn_policy(7))
    assert (restart(controller), fleet.thresholds()) == (5, [{7}])


def test_a_policy_and_a_fabric_that_fit_only_each_other_come_together(fleet, policy):
    policy.write_text(ecn_policy(3).replace("{profile: p}", "{profile: p, switch: s1}"))
    controller = fleet.controller("--policy", policy)
    policy.write_text(ecn_policy(4).replace("{profile: p}", "{profile: p, switch: s9}"))
    assert restart(controller) == 1
    assert "the fabric has no switch `s9`" in controller.cli("status").stderr
    fleet.fabric.write_text(fleet.fabric.read_text().replace('"s1"', '"s9"'))
    assert (restart(controller), fleet.thresholds()) == (2, [{4}])
    assert controller.json("status")["warnings"] == []


def test_a_restart_neither_cuts_a_rollout_short_nor_repeats_one_that_was_undone(fleet, policy):
    controller = fleet.controller("--policy", policy)
    controller.apply(ecn_policy(5), "--canary", "s1", "--soak", "1 h", "--no-wait")
    policy.write_text(ecn_policy(4))
    controller.restart()
    assert "it changed during a rollout" in controller.cli("status").stderr
    controller.cli("policy", "rollback")
    policy.write_text(ecn_policy(5))
    assert (restart(controller), fleet.thresholds()) == (3, [{3}])
    assert "revision 2, whose rollout was rolled back" in controller.cli("status").stderr
    assert "rolled back" not in controller.apply(ecn_policy(5)).stderr


def test_a_second_controller_of_one_fabric_file_takes_over_its_store(fleet, policy):
    first = fleet.controller("--policy", policy)
    policy.write_text(ecn_policy(4))
    second = fleet.controller("--policy", policy)
    policy.write_text(ecn_policy(3))
    second.process.await_output("another controller is the primary")
    second.apply(ecn_policy(5))
    assert (first.is_leader(), second.is_leader(), len(first.history())) == (True, False, 2)
    first.stop()
    await_leader([second]).await_switches(2)
    assert fleet.thresholds() == [{5}]
    first.start()
    first.apply(ecn_policy(6))
    assert (len(second.history()), fleet.thresholds()) == (3, [{6}])


def test_an_old_default_store_does_not_unseat_a_controller_at_work(fleet, policy):
    trial = fleet.controller("--policy", policy)
    trial.stop()
    fleet.controller("--state", fleet.folder / "state").apply(ecn_policy(5))
    trial.start()
    wait_for(lambda: "is the primary" in trial.devices()["s1"]["error"], "it to be a backup")
    assert fleet.thresholds() == [{5}]


@pytest.mark.parametrize("store", ["default", "--state", "--etcd"])
def test_a_typo_in_a_file_keeps_down_only_a_controller_with_no_revision(fleet, policy, store):
    place = Etcd(fleet).addresses[0] if store == "--etcd" else fleet.folder / "state"
    flags = ["--policy", policy] + ([] if store == "default" else [store, place])
    good = fleet.fabric.read_text()
    fleet.fabric.write_text(typo := good.replace("ports", "prots"))
    assert "prots" in quench("controller", "--fabric", fleet.fabric, *flags, status=2).stderr
    fleet.fabric.write_text(good)
    controller = await_leader([fleet.controller(*flags)])
    controller.apply(ecn_policy(5))

    policy.write_text(ecn_policy(3).replace("ecn", "enc"))
    for text, cause in ((typo, "has no key `prots`"), (None, "cannot read it")):
        controller.signal(signal.SIGTERM)
        controller.process.child.wait()
        fleet.fabric.write_text(text) if text else fleet.fabric.unlink()
        fleet.switches[0].restart()
        assert (restart(controller), fleet.thresholds()) == (2, [{5}])
        fabric, rules = controller.json("status")["warnings"]
        assert "the stored fabric is in force" in fabric
        assert (cause in fabric, "has no key `enc`" in rules) == (True, True)
    fleet.fabric.write_text(good)
    controller.cli("fabric", "reload")
    controller.apply(ecn_policy(5))
    assert controller.json("status")["warnings"] == []


@pytest.mark.full
def test_a_fabric_of_2000_switches_gets_a_leader_that_keeps_its_lease(fleet):
    fleet.fabric.write_text(json.dumps(fabric := fat_tree(57)))
    etcd = Etcd(fleet)
    first = fleet.controller("--etcd", etcd.addresses[0])
    first.process.await_output("leading")
    second = fleet.controller("--etcd", etcd.addresses[0])
    del fabric["switches"][-1]["ports"][-1]["peer"]
    fleet.fabric.write_text(json.dumps(fabric))
    assert first.json("fabric", "reload", "--timeout", "100ms", status=1)["revision"] == 2
    assert "no longer leading" not in first.log.read_text()
    first.stop()
    wait_for(second.is_leader, "the takeover", timeout=120)
    assert second.json("status", "--devices")["revision"] == 2
    assert "no longer leading" not in second.log.read_text()
