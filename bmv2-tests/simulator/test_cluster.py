"""Large runs from the command line: training jobs, htsim's files, the memory check and Slurm."""

import csv
import json
import os
import shutil
import socket
import subprocess
from contextlib import ExitStack

import pytest

from harness import QUENCH, ROOT, quench, run, wait_for

pytestmark = pytest.mark.quiet

RING = """version: 1
topology: {kind: star, senders: 3, rate: 100 Gb/s, link_delay: 1 us, buffer: 1 MB}
workloads: {name: <b>, kind: roce, collective: ring-all-reduce, size: 400 KB}
duration: 1 ms
"""


@pytest.fixture
def ring(tmp_path):
    (path := tmp_path / "ring.yaml").write_text(RING)
    return path


def test_a_job_is_in_the_table_the_report_and_a_sweep(ring, tmp_path):
    printed = quench("sim", ring, "--out", tmp_path / "run").stdout
    assert "<b>  ring-all-reduce" in printed
    assert "<th>&lt;b&gt;</th><td>ring-all-reduce" in (tmp_path / "run/report.html").read_text()
    again = quench("sim", tmp_path / "run/scenario.yaml", "--json", "--threads=3").stdout
    assert again == (tmp_path / "run/result.json").read_text()

    quench(
        "sweep", ring, "--set=workloads.size=400KB,800KB", "--seeds=1", "--out", tmp_path / "all"
    )
    with (tmp_path / "all/sweep.csv").open() as file:
        times = [float(row["job_<b>_completion_s"]) for row in csv.DictReader(file)]
    # Each of six steps takes 2.1 us, and a quarter of the size at about 11.2 GB/s.
    assert times == pytest.approx([66e-6, 120e-6], rel=0.05)


def test_an_imported_matrix_runs_its_flows_in_the_order_of_their_triggers(tmp_path):
    (matrix := tmp_path / "chain.cm").write_text(
        "Nodes 16\nConnections 2\nTriggers 1\n0->13 id 1 start 40 size 200000 recv_done_trigger 1\n"
        "13->2 id 2 trigger 1 size 1000\ntrigger id 1 oneshot\n"
    )
    quench("import", "htsim", matrix, "--out", tmp_path / "in")
    quench("sim", "in/scenario.yaml", "--out", "run", cwd=tmp_path)
    with (tmp_path / "run/completions.csv").open() as file:
        first, second = sorted(csv.DictReader(file), key=lambda row: float(row["start_s"]))
    assert float(first["start_s"]) == pytest.approx(40e-6)
    assert float(second["start_s"]) == pytest.approx(40e-6 + float(first["completion_s"]))


def test_a_run_that_cannot_fit_in_memory_is_refused_before_it_writes(tmp_path):
    # Each of 4,096 ports would fill its buffer with half a million packets.
    hosts = [f"h{number}" for number in range(1, 4097)]
    (path := tmp_path / "huge.yaml").write_text(f"""version: 1
topology: {{kind: leaf-spine, leaves: 32, spines: 1, hosts_per_leaf: 128, rate: 400 Gb/s,
           buffer: 524287 pkt}}
traffic: {{kind: udp, from: [h1, h2], to: {json.dumps(hosts)}}}
duration: 1000 s""")
    for command in ("sim", "sweep"):
        refusal = quench(command, path, "--out", tmp_path / command, status=2).stderr
        assert "MiB of memory" in refusal
    assert not (tmp_path / "sim").exists()


@pytest.fixture
def slurm(tmp_path):
    """Starts a cluster of one node, whose arrays have at most four tasks."""
    if not shutil.which("slurmctld"):
        pytest.skip("Slurm is not installed")
    host, folder = socket.gethostname().split(".")[0], tmp_path / "slurm"
    (folder / "spool").mkdir(parents=True)
    (folder / "slurm.conf").write_text(f"""ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthType=auth/none
CredType=cred/none
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SlurmdParameters=config_overrides
CommunicationParameters=NoAddrCache
MailProg=/bin/true
MaxArraySize=4
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
NodeName={host} NodeAddr=127.0.0.1 CPUs=2
PartitionName=all Nodes=ALL Default=YES
""")
    # Slurm resolves addresses only on a machine that has one beside loopback's.
    run("ip", "address", "add", "192.0.2.1/32", "dev", "lo")
    environment = os.environ | {"SLURM_CONF": str(folder / "slurm.conf"), "QUENCH": QUENCH}
    with ExitStack() as stack:
        stack.callback(run, "ip", "address", "delete", "192.0.2.1/32", "dev", "lo")
        for daemon in ("slurmctld", "slurmd"):
            process = stack.enter_context(subprocess.Popen([daemon, "-D"], env=environment))
            stack.callback(process.terminate)
        wait_for(lambda: "idle" in run("sinfo", env=environment, status=None).stdout, "the node")
        yield environment


@pytest.mark.full
def test_a_slurm_array_makes_every_run_of_a_sweep_once(slurm, ring, tmp_path):
    sweep = [ring, "--set=workloads.size=400KB,800 KB", "--seeds=3", "--out"]
    script = ["bash", ROOT / "deploy/slurm/sweep.sh", "--time=5", "--", *sweep, "by slurm"]
    assert "6 runs in 4 tasks" in run(*script, cwd=tmp_path, env=slurm).stdout
    wait_for(lambda: not run("squeue", "--noheader", env=slurm).stdout, "the jobs", 120)
    logs = "".join(path.read_text() for path in tmp_path.glob("slurm-*.out"))
    assert (logs.count("1 of 1 runs to make"), logs.count("0 of 6 runs to make")) == (6, 1), logs
    quench("sweep", *sweep, tmp_path / "here")
    assert (tmp_path / "by slurm/sweep.csv").read_text() == (
        tmp_path / "here/sweep.csv"
    ).read_text()
