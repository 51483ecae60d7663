"""The lab's network, its files, and how it cleans up."""

import csv
import json
import os
import re
import shutil
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from harness import QUENCH, Process, quench, run, wait_for
from harness.lab import DCTCP, QCN, Lab, measure, scenario
from quench_mininet.cgroup import mount_point


def alive(pid):
    """Whether any thread runs. The first can be a zombie while others hold files and locks."""
    try:
        status = Path(f"/proc/{pid}/status").read_text()
        return "State:\tZ" not in status or "Threads:\t1\n" not in status
    except OSError:
        return False


def test_hosts_reach_each_other_with_the_added_delay_and_whole_checksums(target, tmp_path):
    topology = "{kind: star, senders: 2, rate: 20 Mb/s, rtts: [40 ms, 0 ms], buffer: 2000 pkt}"
    with Lab(scenario(tmp_path, topology=topology), target) as lab:

        def least_rtt(host, address):
            answer = lab.exec(host, "ping", "-c", "5", "-i", "0.05", "-w", "20", address)
            return float(re.search(r"= ([\d.]+)/", answer)[1])

        assert 40 <= least_rtt("h1", "10.0.0.3") < 60
        assert least_rtt("h2", "10.0.0.3") < 20
        for host in ("h1", "h3"):
            lab.exec(host, "ip", "address", "add", f"fd00::{host[1]}/64", "dev", "eth0", "nodad")
        assert 40 <= least_rtt("h1", "fd00::3") < 60

        lab.exec("h3", "iperf3", "--server", "--daemon")
        wait_for(lambda: ":5201" in lab.exec("h3", "ss", "-tln"), "iperf3")
        before = lab.metrics()
        report = json.loads(lab.exec("h2", "iperf3", "-c", "10.0.0.3", "-n", "2M", "--json"))
        assert report["end"]["sum_sent"]["retransmits"] == 0

        def grown(name):
            return lab.metrics().sum(name, port=2) - before.sum(name, port=2)

        wait_for(lambda: grown("quench_received_packets_total") > 1000, "frames of the MTU")
        # The only queue on the way out of the switch is the one that the program sees.
        qdiscs = json.loads(lab.exec("s1", "tc", "-json", "qdisc"))
        assert {qdisc["kind"] for qdisc in qdiscs} == {"noqueue"}


def test_out_holds_the_series_and_a_scenario_that_runs_again(tmp_path):
    traffic = """
  - {kind: tcp, from: h1, to: receiver, sender: dctcp, dscp: 26}
  - {kind: tcp, from: h2, to: receiver, size: 100 KB, start: 500 ms}
  - {kind: udp, from: h2, to: h1, rate: 5 Mb/s}"""
    path = scenario(tmp_path, "ecn: {k: 20 pkt}", senders=2, seconds=(3, 0), traffic=traffic)
    result = measure(path, "embedded", "--out", out := tmp_path / "out")
    long, short, steady = result["flows"]
    assert (long["sender"], short["sender"], steady["sender"]) == ("dctcp", "cubic", None)
    assert (short["bytes"], long["completion_s"]) == (100_000, None)
    assert 0.016 < short["completion_s"] < 2.5
    assert steady["goodput_bps"] == pytest.approx(5e6 * 1472 / 1514, rel=0.15)

    assert json.loads((out / "result.json").read_text()) == result
    assert (out / "program.sha256").read_text().strip() == result["program_sha256"]
    assert "sudo quench lab run scenario.yaml" in (out / "report.html").read_text()
    ports, flows = (
        list(csv.DictReader((out / name).read_text().splitlines()))
        for name in ("ports.csv", "flows.csv")
    )
    assert len(ports) == len(flows) == 12 * 3
    assert sum(int(row["marks"]) for row in ports) == result["marks"]

    shown = quench("lab", "run", out / "scenario.yaml", "--switch", "embedded")
    assert re.search(r"h1 > h3 +dctcp", shown.stdout)
    assert re.search("[\u2801-\u28ff]", shown.stdout), "a plot"
    assert "queue" in shown.stderr, "progress"


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL], ids=lambda how: how.name)
def test_nothing_outlives_a_run_however_it_ends(target, tmp_path, how):
    links = run("ip", "-brief", "link").stdout
    path = scenario(tmp_path, DCTCP, seconds=(8, 0))
    lab = Process(tmp_path / "log", QUENCH, "lab", "run", path, "--switch", target)
    lab.await_output("2 s of 8 s")
    pid = lab.child.pid
    daemons = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    assert len(daemons) == 7
    folder = Path(f"/run/quench/labs/run.{pid}")
    assert folder.exists()
    (cgroup,) = mount_point().glob(f"quench-lab-{pid}.*")
    assert set(daemons) < set((cgroup / "cgroup.procs").read_text().split())

    lab.child.send_signal(how)
    assert lab.child.wait() == (1 if how == signal.SIGINT else -how)
    wait_for(lambda: not any(map(alive, daemons)), "the daemons to end")
    if how == signal.SIGKILL:
        assert measure(scenario(tmp_path, DCTCP, seconds=(1, 0)), target)["marks"] > 0
    assert not folder.exists()
    assert not cgroup.exists()
    assert run("ip", "-brief", "link").stdout == links


@pytest.mark.full
def test_two_labs_run_at_once(target, tmp_path):
    paths = [scenario(tmp_path, DCTCP, senders=n, rate=20, seconds=(3, 1)) for n in (2, 3)]
    with ThreadPoolExecutor() as pool:
        results = list(pool.map(lambda path: measure(path, target), paths))
    assert [result["port"] for result in results] == ["s1:3", "s1:4"]
    assert all(result["marks"] > 0 and result["utilization"] > 0.7 for result in results)


def test_down_ends_what_exec_left_running(tmp_path):
    path = scenario(tmp_path)
    with Lab(path, "embedded") as lab:
        pid = int(lab.exec("h1", "sh", "-c", "sleep 600 >/dev/null 2>&1 & echo $!"))
        assert lab.exec("h1", "ls", "/sys/class/net").split()[0] == "eth0"
        assert "revision 1" in lab.exec("h1", QUENCH, "status")
        lab.exec("h1", "sh", "-c", "exit 7", status=7)
        assert "use one of h1" in quench("lab", "exec", *lab.name, "h9", "true", status=2).stderr
        assert "is up already" in quench("lab", "up", path, *lab.name, status=1).stderr
    wait_for(lambda: not alive(pid) and not alive(lab.info["pid"]), "the processes to end")
    assert not Path(lab.info["folder"]).exists()
    assert "no lab is up" in quench("lab", "exec", *lab.name, "h1", "true", status=1).stderr


def test_without_root_the_lab_gives_the_command(tmp_path):
    os.chmod(tmp_path, 0o755)
    shutil.copy(QUENCH, tmp_path)
    scenario(tmp_path).rename(tmp_path / "my file.yaml")
    nobody = {"cwd": tmp_path, "user": 65534, "status": 1}
    for own, kept in (({}, ""), ({"QUENCH_LAB": "a"}, "--preserve-env=QUENCH_LAB ")):
        refusal = run("./quench", "lab", "run", "my file.yaml", env=own, **nobody).stderr
        assert f"sudo {kept}{tmp_path}/quench lab run 'my file.yaml'" in refusal
    assert "sudo quench doctor" in run("./quench", "doctor", **nobody).stdout


def test_the_doctor_passes_a_machine_that_runs_the_lab_and_misses_bmv2_without_it(tmp_path):
    bare = {"env": {"PATH": str(tmp_path)}}
    report = json.loads(quench("doctor", "--json", **bare).stdout)
    assert report["ok"]
    assert [check["name"] for check in report["checks"] if "fix" in check] == ["bmv2", "Mininet"]
    refusal = quench("lab", "run", scenario(tmp_path), "--switch", "bmv2", status=1, **bare)
    assert "--switch embedded" in refusal.stderr


@pytest.mark.full
def test_links_are_held_while_a_processor_stands_still_and_then_go_on(tmp_path):
    processors = sorted(os.sched_getaffinity(0))
    if Path("/proc/stat").read_text().split()[8] == "0" or not 2 <= len(processors) <= 8:
        pytest.skip("links are held only on a small virtual machine")
    path = scenario(tmp_path, QCN, "udp", seconds=(8, 1))
    lab = Process(tmp_path / "log", QUENCH, "lab", "run", path, "--switch", "embedded", "--json")
    lab.await_output("2 s of 8 s")
    hog = "import time\nend = time.monotonic() + 0.25\nwhile time.monotonic() < end: pass"
    for processor in processors[:2] * 2:
        run("taskset", "-c", processor, "chrt", "--fifo", 2, sys.executable, "-c", hog)
    assert lab.child.wait() == 0
    result = json.loads(lab.await_output(r"(?s)^\{.*\}")[0])
    assert result["paused_s"] > 0.2
    assert 0.5 < result["utilization"] < 0.98
    # If what the limiters let out were kept, each of the four pauses would overflow the buffer.
    assert result["drops"] < 100


def test_the_next_lab_ends_what_ran_in_one_that_was_killed(tmp_path):
    with Lab(scenario(tmp_path), "embedded") as lab:
        pid = int(lab.exec("h1", "sh", "-c", "sleep 600 >/dev/null 2>&1 & echo $!"))
        os.kill(lab.info["pid"], signal.SIGKILL)
        wait_for(lambda: not alive(lab.info["pid"]), "the lab to end")
        assert alive(pid)
        with Lab(scenario(tmp_path), "embedded"):
            wait_for(lambda: not alive(pid), "the process to end")


def test_a_program_that_exec_starts_gets_the_sender(tmp_path):
    serve = "import socket; s = socket.create_server(('', 9)); print(flush=True); s.accept()"
    ask = "import socket; print(socket.create_connection(('10.0.0.2', 9)).getsockopt(6, 13, 16))"
    with Lab(scenario(tmp_path, DCTCP, senders=1), "embedded") as lab:
        command = ["lab", "exec", *lab.name, "h2", "--", sys.executable, "-c", serve]
        Process(tmp_path / "log", QUENCH, *command).await_output("\n")
        assert lab.python("h1", ask).startswith("b'dctcp_")


@pytest.mark.full
def test_more_hosts_than_one_cgroup_takes_all_get_the_sender(tmp_path):
    # The first host and the last attach to different cgroups.
    traffic = "[{kind: tcp, from: h1, to: receiver}, {kind: tcp, from: h65, to: receiver}]"
    path = scenario(tmp_path, "sender: reno", senders=65, rate=20, seconds=(2, 0), traffic=traffic)
    assert [flow["sender"] for flow in measure(path, "embedded")["flows"]] == ["reno"] * 2


def test_a_flow_that_does_not_get_dctcp_fails_the_lab(tmp_path):
    rules = "{profiles: {p: {sender: dctcp}}, apply: [{profile: p, hosts: [h2]}]}"
    path = scenario(tmp_path, senders=1, policy=rules)
    for command in (["run"], ["up", "--traffic", "--lab", f"test-{os.getpid()}"]):
        refusal = quench("lab", *command, path, "--switch", "embedded", status=1).stderr
        assert "the receiver runs cubic and not dctcp" in refusal
