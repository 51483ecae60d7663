"""Files of other simulators, long traces, and Quench's own output as input."""

import csv
import json
import re
import subprocess
import sys

import pytest

from harness import QUENCH, ROOT, quench

SAMPLES = ROOT / "crates/scenario/tests/samples"
STAR = "{kind: star, senders: 3, rate: 10GbE, rtt: 10 us, buffer: 500 pkt}"
# A child's peak starts at its parent's, so a small process starts it in place of pytest.
MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""

pytestmark = pytest.mark.quiet


def scenario(folder, workloads, duration):
    path = folder / "run.yaml"
    path.write_text(
        f"{{version: 1, topology: {STAR}, workloads: [{workloads}], duration: {duration}}}"
    )
    return path


def completions(folder):
    with (folder / "completions.csv").open() as file:
        rows = csv.DictReader(file)
        return [(it["from"], it["to"], int(it["bytes"]), float(it["start_s"])) for it in rows]


def write_trace(path, flows):
    """One flow of 100 B begins in each microsecond. The last comes first."""
    with path.open("w") as file:
        file.writelines(f"{n % 3} 3 3 100 100 {2 + n / 1e6:.9f}\n" for n in reversed(range(flows)))


def measured(*arguments):
    """The result of `quench sim`, and its peak memory in MiB."""
    command = [sys.executable, "-c", MEASURE, QUENCH, "sim", *arguments, "--json"]
    result, kibibytes = subprocess.check_output(command, text=True).rsplit(maxsplit=1)
    return json.loads(result), int(kibibytes) / 1024


def test_a_flow_of_ns3_rdma_sends_its_packets_or_leaves_at_its_stop(tmp_path):
    (tmp_path / "flow.txt").write_text("2\n1 0 3 40 1.0 6.0\n2 0 3 10000000 1.001 1.002\n")
    run = scenario(tmp_path, "{trace: flow.txt, start: 1 ms}", "5 ms")
    result = json.loads(quench("sim", run, "--out", tmp_path / "out", "--json").stdout)
    flows = [("h2", "h1", 40 * 1448, 0.001), ("h3", "h1", 10_000_000 * 1448, 0.002)]
    assert completions(tmp_path / "out") == flows
    assert [size["unfinished"] for size in result["completions"]] == [0, 1]
    # The second flow fills the link for 1 ms of the 5, and its last window drains after that.
    assert 0.19 < result["utilization"] < 0.25


def test_a_trace_past_16_mib_is_shared_by_its_workloads_and_copied_once(tmp_path):
    trace, out = tmp_path / "flow.txt", tmp_path / "out"
    write_trace(trace, 140_000)
    with trace.open("a") as file:
        file.writelines(["#" * 999 + "\n"] * 14_000)
    assert trace.stat().st_size > 16 << 20
    run = scenario(tmp_path, "{trace: flow.txt, stop: 3 us}," * 64, "1 ms")
    _, peak = measured(run, "--out", out)
    assert peak < 150
    first = [(f"h{n + 1}", "h4", 100, n / 1e6) for n in range(3)]
    assert sorted(completions(out)) == sorted(first * 64)
    assert [it.read_bytes() for it in out.glob("scenario.workload*")] == [trace.read_bytes()]


def test_a_sweep_runs_again_when_a_workloads_file_changes(tmp_path):
    run = scenario(tmp_path, "{trace: flow.txt}", "1 ms")
    for count, size in enumerate([500, 700], start=1):
        (tmp_path / "flow.txt").write_text(f"h1 h2 3 {size} 0")
        quench("sweep", run, "--seeds", "1", "--out", tmp_path / "out")
        assert len(list(tmp_path.glob("out/runs/*.json"))) == count


@pytest.mark.full
def test_memory_does_not_grow_with_the_flows_of_a_whole_run(tmp_path):
    write_trace(tmp_path / "flow.txt", 10_000_000)
    result, peak = measured(scenario(tmp_path, "{trace: flow.txt}", "10.1 s"))
    assert [(it["flows"], it["unfinished"]) for it in result["completions"]] == [(10_000_000, 0)]
    assert peak < 150


def test_the_table_of_policy_check_can_be_pasted_into_a_policy(tmp_path):
    def table(policy):
        printed = quench("policy", "check", policy, "--fabric", SAMPLES / "fabric.yaml").stdout
        rows = []
        for line in printed.split("\n\n")[1].splitlines()[1:]:
            cells = re.split(r"\s{2,}", line)
            if cells[0]:
                rows.append([cells[0], cells[1], cells[3], cells[4]])
            else:
                rows[-1].append(cells[1])
        return sorted(rows)

    rows, profiles, rules = table(SAMPLES / "policy.yaml"), "", ""
    for number, (switch, ports, dscp, *settings) in enumerate(rows):
        profiles += f"  p{number}:\n" + "".join(f"    {line}\n" for line in settings)
        rules += (
            f"  - profile: p{number}\n    switch: {switch}\n    ports: {ports}\n    dscp: {dscp}\n"
        )
    (tmp_path / "pasted.yaml").write_text(f"version: 1\nprofiles:\n{profiles}apply:\n{rules}")
    assert len(rows) > 5
    assert table(tmp_path / "pasted.yaml") == rows
