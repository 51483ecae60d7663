"""RoCE experiments from the command line: imports, captures, and the results that a paper needs."""

import collections
import csv
import json
import re
import shutil

import pytest

from harness import quench, run

pytestmark = pytest.mark.quiet

INCAST = """version: 1
topology: {kind: star, senders: 3, rate: 100 Gb/s, link_delay: 1 us, shared_buffer: {size: 800 KB}}
policy:
  profiles: {p: {queue: {id: 3, lossless: true}, ecn: {k: 10 KB}, reaction: dcqcn-nic}}
  apply: [{profile: p}]
traffic: [{kind: roce, from: senders, to: receiver, size: 100 KB}]
duration: 1 ms
"""
CONFIG = """TOPOLOGY_FILE mix/topology.txt
FLOW_FILE mix/flow.txt
CC_MODE 1
SIMULATOR_STOP_TIME 2.001
BUFFER_SIZE 0.25
HAS_WIN 0
KMIN_MAP 1 100000000000 100
KMAX_MAP 1 100000000000 200
PMAX_MAP 1 100000000000 0.01
PAUSE_TIME 5
"""
TOPOLOGY = "4 1 3\n0\n" + "".join(f"0 {host} 100Gbps 0.001ms 0\n" for host in (1, 2, 3))


@pytest.fixture
def incast(tmp_path):
    (path := tmp_path / "incast.yaml").write_text(INCAST)
    return path


def rows(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def test_an_imported_experiment_writes_the_files_of_hpcc_s_scripts(tmp_path):
    (mix := tmp_path / "mix").mkdir()
    (mix / "config.txt").write_text(CONFIG)
    (mix / "topology.txt").write_text(TOPOLOGY)
    (mix / "flow.txt").write_text(
        "3\n1 3 3 100 200000 2\n2 3 3 100 200000 2\n3 1 3 200 1000 2.0005\n"
    )
    imported = quench("import", "hpcc", mix / "config.txt", "--out", tmp_path / "in")
    assert "config.txt:10:1: `PAUSE_TIME 5` is not modelled" in imported.stderr
    quench("sim", "in/scenario.yaml", "--out", "run", cwd=tmp_path)

    *_, last = (line.split() for line in (tmp_path / "run/fct.txt").read_text().splitlines())
    # Node N is 11.0.N.1. The flow's frame and its ACK each cross two links of 1 us.
    assert last[:2] + last[3:6] == ["0b000301", "0b000101", "200", "1000", "2000500000"]
    assert [int(it) for it in last[6:]] == pytest.approx([4185, 4245], abs=110)
    pauses = [line.split() for line in (tmp_path / "run/pfc.txt").read_text().splitlines()]
    # The time, the node that is paused, 0 for a host, its interface, and 1 or 0 for on or off.
    kinds = collections.Counter(tuple(line[1:]) for line in pauses)
    assert kinds[("1", "0", "1", "1")] == kinds[("1", "0", "1", "0")] > 0
    assert all(2e9 < int(line[0]) < 2.001e9 for line in pauses)


def test_tshark_decodes_a_capture_as_roce_and_pfc(incast, tmp_path):
    tshark = shutil.which("tshark") or pytest.skip("tshark is not on PATH")
    quench("sim", incast, "--capture", "s1:1=one.pcap", cwd=tmp_path)
    fields = ["infiniband.bth.opcode", "macc.opcode", "_ws.malformed"]
    flags = ["-T", "fields", *(f"-e{field}" for field in fields)]
    lines = run(tshark, "-n", "-r", tmp_path / "one.pcap", *flags).stdout.splitlines()
    kinds = collections.Counter(line.strip() for line in lines)
    summaries = run(tshark, "-n", "-r", tmp_path / "one.pcap").stdout
    assert (summaries.count("RC Send Middle"), summaries.count("Malformed")) == (96, 0)
    # The first, middle and last packets of a SEND, an ACK, a CNP, and a pause.
    assert set(kinds) == {"0", "1", "2", "17", "129", "0x0101"}
    assert [kinds[it] for it in ("0", "1", "2", "17")] == [1, 96, 1, 98]


def test_completions_has_its_heading_and_the_unfinished_flows(incast, tmp_path):
    quench("sim", incast, "--set", "duration=10us", "--out", tmp_path)
    listed = rows(tmp_path / "completions.csv")
    assert [(it["completion_s"], it["workload"], it["timeouts"]) for it in listed] == [
        ("", "traffic", "0")
    ] * 3
    # 100 KB is 98 frames, with 58 B of headers each, at 100 Gb/s.
    assert float(listed[0]["ideal_s"]) == pytest.approx(105_684 * 8 / 100e9 + 2e-6, rel=0.02)


def test_a_trace_follows_the_rate_of_the_chosen_flow(incast, tmp_path):
    quench("sim", incast, "--trace", 1, "--out", tmp_path)
    points = rows(tmp_path / "trace.csv")
    assert {point["flow"] for point in points} == {"1"}
    assert [float(point["rate_bps"]) for point in points[:2]] == [100e9, 85e9]
    assert {"rate.svg", "alpha.svg", "pauses.svg"} <= {it.name for it in tmp_path.iterdir()}


def test_compare_and_sweep_show_completion_times(incast, tmp_path):
    for name, size in (("small", "50KB"), ("large", "100KB")):
        quench("sim", incast, "--set", f"traffic.0.size={size}", "--out", tmp_path / name)
    flags = ["--bins", "60KB", "--out", "both.html"]
    shown = quench("compare", "small", "large", *flags, cwd=tmp_path).stdout
    assert re.search(r"up to 60 KB +small +3 ", shown)
    assert re.search(r"larger +large +3 ", shown)

    sweep = ["sweep", incast, "--seeds", 2, "--pool", "--json", "--out", tmp_path / "sweep"]
    (point,) = json.loads(quench(*sweep).stdout)["points"]
    assert point["figures"]["all_flows"]["mean"] == 6
    # Three flows of 105,684 B cannot all cross one link of 100 Gb/s in under 25 us.
    assert point["figures"]["all_max_completion_s"]["mean"] > 25e-6
