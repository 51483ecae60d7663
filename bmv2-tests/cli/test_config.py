"""Flags from the environment and from config files, and the daemons as services."""

import json
import os
import signal
import socket
import subprocess

import pytest

from harness import QUENCH, ROOT, quench, wait_for
from harness.fleet import is_listening, new_address
from harness.host import no_recovery, notification_about

pytestmark = pytest.mark.quiet


def test_a_flag_comes_before_its_variable_and_that_before_the_file(tmp_path):
    (file := tmp_path / "quench/config.yaml").parent.mkdir()
    file.write_text("controller: [127.0.0.1:1, 127.0.0.1:2]\n")
    plain = {"XDG_CONFIG_HOME": str(tmp_path)}
    variable = plain | {"QUENCH_CONTROLLER": "127.0.0.1:3"}
    for environment, flags, ports in [
        (plain, [], "12"),
        (variable, [], "3"),
        (variable, ["--controller", "127.0.0.1:4"], "4"),
    ]:
        said = quench("policy", "get", *flags, "--", 1, env=environment, status=1).stderr
        assert "".join(port for port in "1234" if f"127.0.0.1:{port}" in said) == ports


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        (
            "fabric: f\nlisten: [127.0.0.1:1, nowhere]",
            "2:23: `listen` cannot be `nowhere`\n  fix: write",
        ),
        ("fabric: f\nsweep: 30", "2:8: `sweep` cannot be `30`\n  fix: `30` has no unit"),
        ("fabrik: f", "1:1: the file has no key `fabrik`\n  fix: did you mean `fabric`?"),
        ("fabric: [f, g]", "1:13: `fabric` takes one value"),
        ("insecure: maybe", "1:11: `insecure` cannot be `maybe`"),
        ("tls_ca: a\ntls-ca: b", "2:1: `tls_ca` is already given"),
    ],
)
def test_a_mistake_in_a_file_has_its_place_and_its_fix(tmp_path, text, problem):
    (file := tmp_path / "c.yaml").write_text(text)
    assert f"{file}:{problem}" in quench("controller", "--config", file, status=2).stderr


def test_flags_that_do_not_fit_those_of_a_file_name_it(tmp_path):
    (file := tmp_path / "c.yaml").write_text("fabric: f\nstate: s\n")
    said = quench("controller", "--config", file, "--etcd", "127.0.0.1:1", status=2).stderr
    assert f"some flags come from {file}" in said
    assert "--state" in said


def test_a_controller_takes_both_and_tells_systemd_and_the_journal(tmp_path):
    quench("init", tmp_path)
    api, pages = new_address(), new_address()
    text = (ROOT / "deploy/config/controller.yaml").read_text().replace("127.0.0.1:9560", api)
    text = text.replace("/var/lib/quench-controller", "state") + "insecure-metrics: No\r\netcd:\n"
    (tmp_path / "c.yaml").write_text("\ufeff" + text)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(tmp_path / "notify"))
        systemd.settimeout(30)
        journal, stream = socket.socketpair()
        own = os.fstat(stream.fileno())
        environment = {
            "NOTIFY_SOCKET": str(tmp_path / "notify"),
            "JOURNAL_STREAM": f"{own.st_dev}:{own.st_ino}",
            "QUENCH_CONTROLLER_CONFIG": str(tmp_path / "c.yaml"),
            "QUENCH_CONTROLLER_METRICS": pages,
        }
        outputs = {"stdout": subprocess.DEVNULL, "stderr": stream}
        with (
            journal,
            stream,
            subprocess.Popen([QUENCH, "controller"], env=environment, **outputs) as child,
        ):
            try:
                assert systemd.recv(100).strip() == b"READY=1"
                assert (is_listening(api), is_listening(pages)) == (True, True)
                assert (tmp_path / "state/quench.db").exists()
                assert any(line.startswith("<4>s1: cannot connect") for line in journal.makefile())
            finally:
                child.terminate()


def test_an_agent_reads_its_file_again_and_keeps_its_settings_if_that_is_bad(host):
    (file := host.folder / "agent.yaml").write_text("max_limiters: 5\n")
    agent = host.start(no_recovery(), "--config", file)
    host.notify(notification_about())

    def reload(text, logged):
        file.write_text(text)
        agent.child.send_signal(signal.SIGHUP)
        agent.await_output(logged)

    reload("max-limiters: 5 # As before\n", "says the same")
    reload("max_limiters: many\n", r"stay as they are: .*agent.yaml:1:15.*\s.*write a whole number")
    reload("tls_ca: a\ntls_cert: b\ntls_key: c\n", rf"stay as they are: .*{host.folder}/[abc]")
    assert (host.status()["max_limiters"], len(host.rates())) == (5, 1)
    reload("max_limiters: 9\n", r"starts anew(.|\n)*revision 1 is in force")
    assert (host.status()["max_limiters"], host.rates()) == (9, {})
    assert host.notify(notification_about()).sum("quench_agent_limiters") == 1
    agent.child.terminate()
    assert agent.child.wait() == 0


def test_clean_removes_what_a_killed_agent_left_and_spares_a_live_one(host):
    before = host.settings()
    agent = host.start(f"{no_recovery()}, sender: cubic")
    clean = ["agent", "clean", "--state", host.folder / "state"]
    during = host.settings()
    assert "nic is left to the agent" in quench(*clean).stderr
    assert host.settings() == during != before
    agent.stop()
    assert host.settings() != before
    quench(*clean)
    wait_for(lambda: host.settings() == before, "the host to be as it was")


def test_a_doctor_that_reaches_no_controller_still_examines_the_machine():
    report = json.loads(quench("doctor", "--controller", "127.0.0.1:1", "--json", status=1).stdout)
    assert [(check["name"], check["ok"]) for check in report["fabric"]] == [("controller", False)]
    assert report["checks"]
