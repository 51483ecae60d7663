"""The controller, with a Tofino under the tests' own Stratum and the compiler's P4Info.

A packet of 1500 B is queued as 1520 B: 19 cells of 80 B, or 9 of 176 B.
"""

import contextlib
import copy
import json
import signal
from ipaddress import ip_address

import pytest
from p4.v1 import p4runtime_pb2 as pb

from harness import api, quench, wait_for
from harness.etcd import Etcd, await_leader
from harness.fleet import Fleet, ecn_policy
from harness.frames import mac
from harness.lab import QCN, policy
from harness.p4runtime import Client, id_of, thresholds
from harness.stratum_config import CHIPS, device_config, p4info, schema
from harness.tofino import CELLS_PER_PACKET

BINS, COLORS = 136, 8
HIGHEST_ELECTION_ID = 1 << 63
RAMP = "ecn: {min: 5 pkt, max: 40 pkt, probability: 10%}"
quiet, full = pytest.mark.quiet, pytest.mark.full
EACH_CHIP = pytest.mark.parametrize(
    "chip", [pytest.param("tofino", marks=quiet), pytest.param("tofino2", marks=full)]
)


class Site(Fleet):
    def __exit__(self, *_):
        super().__exit__()
        for daemon in self.daemons:
            print(daemon.log.name, daemon.log.read_text()[-2000:], sep="\n")

    def add_with_file(self, chip, **keys):
        (self.folder / f"{chip}.bin").write_bytes(device_config(chip))
        return self.add_tofino(chip, device_config=f"{chip}.bin", **keys)

    def launch(self, text, *flags):
        (path := self.folder / "policy.yaml").write_text(text)
        return self.controller("--policy", path, "--state", self.folder / "state", *flags)

    def start_controller(self, text, *flags):
        controller = self.launch(text, *flags)
        controller.await_switches(*[1] * len(self.switch_entries))
        return controller

    def change(self, controller, **keys):
        """Changes the first switch. It gives the exit status."""
        self.switch_entries[0] |= keys
        self.write_fabric()
        return controller.cli("fabric", "reload", status=None).returncode


@pytest.fixture
def site(tmp_path):
    with Site(tmp_path) as site:
        yield site


@contextlib.contextmanager
def outsider(stratum):
    with Client(HIGHEST_ELECTION_ID, stratum.address) as client:
        assert client.arbitration_status() == 0
        yield client


def await_problem(controller, text, kind="error"):
    """Returns all of the first switch's error or warning, once it has `text`."""

    def trouble():
        said = controller.devices()["s1"].get(kind) or ""
        return text in said and said

    return wait_for(trouble, text)


def await_sweeps(controller, count=2):
    ends = set()

    def has_swept():
        ends.update(controller.metrics().values("quench_switch_reconcile_timestamp_seconds"))
        return len(ends) > count

    wait_for(has_swept, "sweeps")


def steps(stratum):
    return {row["port"]: (row["min"], row["max"]) for row in stratum.chip.rows("quench_ecn")}


def ports(*ids, **keys):
    return [{"id": id, "rate": "100 Gb/s", "buffer": "1000 pkt", **keys} for id in ids]


def named(objects, name):
    (found,) = (each for each in objects if each.preamble.name == name)
    return found


@quiet
def test_one_policy_goes_to_every_target_in_its_own_units(target, tmp_path):
    with Site(tmp_path, target) as site:
        one, two = (site.add_with_file(chip) for chip in CHIPS)
        site.add_switch()
        controller = site.start_controller(ecn_policy(20))
        for k in (20, 65):
            controller.apply(ecn_policy(k))
            assert steps(one) == dict.fromkeys((1, 2, 3, 4), (19 * k, 19 * k))
            assert steps(two) == dict.fromkeys((1, 2, 3, 4), (9 * k, 9 * k))
            assert thresholds(site.switch_entries[2]["address"]) == {k}
        assert (one.resets, two.resets, one.refused, two.refused) == (1, 1, [], [])
        assert one.config.p4_device_config == device_config("tofino")

        def series():
            samples = controller.metrics().samples
            found = [
                {
                    (s.name, s.labels["port"], s.labels.get("le"))
                    for s in samples
                    if s.labels.get("switch") == name and "port" in s.labels
                }
                for name in ("s1", "s2", "s3")
            ]
            return all(("quench_drops_total", "1", None) in each for each in found) and found

        first, second, third = wait_for(series, "the counters")
        # The Tofino program has no protection, and so no count of its drops.
        assert first == second == {one for one in third if "protection" not in one[0]} != third


@EACH_CHIP
def test_drift_is_repaired_and_restarts_cost_no_push(site, chip):
    stratum = site.add_with_file(chip)
    controller = site.start_controller(policy(QCN), "--sweep", "200ms")
    wanted, writes = stratum.chip.contents(), stratum.writes
    assert stratum.chip.mirrors() == {port: (port, 112) for port in (1, 2, 3, 4)}
    assert {row["qeq"] for row in stratum.chip.rows("quench_qcn")} == {22 * CELLS_PER_PACKET[chip]}

    controller.restart()
    controller.await_switches(1)
    await_sweeps(controller)
    assert stratum.writes == writes

    with outsider(stratum) as other:
        wait_for(lambda: controller.metrics().values("quench_switch_backup") == [1], "a backup")
        table = pb.Entity(table_entry={"table_id": id_of(p4info(chip).tables, "quench_bins")})
        bins = other.read(table)
        bins[1].table_entry.action.action.params[0].value = b"\x63"
        session = pb.Entity(packet_replication_engine_entry={"clone_session_entry": {}})
        uncut, stray, theirs = other.read(session)[:3]
        uncut.packet_replication_engine_entry.clone_session_entry.packet_length_bytes = 0
        stray.packet_replication_engine_entry.clone_session_entry.session_id = 64
        theirs.packet_replication_engine_entry.clone_session_entry.session_id = 65
        edits = [("DELETE", bins[0]), ("MODIFY", bins[1]), ("MODIFY", uncut)]
        assert other.write(*edits, ("INSERT", stray), ("INSERT", theirs)) == [0] * 5
    assert wait_for(lambda: controller.devices()["s1"]["repairs"], "the repairs") == 4
    assert stratum.chip.sessions.pop(65)
    assert stratum.chip.contents() == wanted

    stratum.restart()
    wait_for(lambda: stratum.chip.contents() == wanted, "the entries")
    await_sweeps(controller, 1)
    assert controller.devices()["s1"]["repairs"] == 4
    assert (stratum.resets, stratum.refused) == (1, [])


@quiet
def test_a_program_that_someone_else_pushed_is_managed_without_a_file(site):
    """Their compiler gave other ids, and they added a table."""
    stratum, info = site.add_tofino("tofino", device_config="absent.bin"), p4info("tofino")
    theirs, tables = copy.deepcopy(info), schema("tofino")
    theirs.tables.append(named(info.tables, "quench_l2"))
    theirs.tables[-1].preamble.name = theirs.tables[-1].preamble.alias = "theirs"
    theirs.tables[-1].preamble.id = 0x02000999
    tables["tables"].append({"id": 0x02000999, "name": "pipe.theirs"})
    named(theirs.counters, "quench_ecn_marks").preamble.id = 0x12000999
    with outsider(stratum) as other:
        other.push(device_config("tofino", tables), info=theirs)
    stratum.chip.counts["quench_ecn_marks"][2] = (5, 0)
    controller = site.start_controller(ecn_policy(20))
    assert steps(stratum)[1] == (380, 380)
    wait_for(lambda: controller.metrics().sum("quench_ecn_marks_total", port=2) == 5, "marks")

    (site.folder / "absent.bin").write_bytes(device_config("tofino"))
    controller.apply(ecn_policy(30))
    assert not controller.devices()["s1"].get("warning")
    assert (stratum.resets, stratum.config.cookie.cookie) == (1, 7)


@quiet
def test_a_controller_with_no_policy_neither_writes_nor_pushes_over_one(site):
    stratum = site.add_with_file("tofino")
    site.start_controller(policy(f"{RAMP}, {QCN}")).stop()
    before = (stratum.resets, stratum.writes)
    controller = site.controller()
    controller.await_switches(1)
    (site.folder / "next.bin").write_bytes(device_config("tofino", binary=b"next"))
    site.switch_entries[0]["device_config"] = "next.bin"
    site.write_fabric()
    controller.restart()
    await_problem(controller, "a push would erase its congestion settings")
    assert (stratum.resets, stratum.writes) == before
    controller.apply(ecn_policy(20))
    assert (stratum.resets, steps(stratum)[1]) == (2, (380, 380))


@quiet
def test_leaders_outbid_the_ids_from_before_etcd_was_restored(site):
    stratum, etcd = site.add_with_file("tofino"), Etcd(site)
    first = await_leader([site.controller("--etcd", etcd.addresses[0])])
    first.await_switches(1)
    first.apply(ecn_policy(20))
    etcd.ctl("snapshot", "save", site.folder / "backup.db")
    for number in range(20):
        etcd.ctl("put", "elsewhere", number)
    first.signal(signal.SIGTERM)
    first.process.child.wait()
    first.start()
    await_leader([first]).await_switches(2)
    first.stop()
    before, highest = (stratum.resets, stratum.writes), stratum.election.highest

    etcd.restore(site.folder / "backup.db")
    first.start()
    await_leader([first]).await_switches(2)
    assert (stratum.resets, stratum.writes) == before
    assert stratum.election.highest >> 64 == (highest >> 64) + 1
    # A successor must outrank a leader whose stream is still open.
    second = site.controller("--etcd", etcd.addresses[0])
    with first.paused():
        await_leader([second]).apply(ecn_policy(30))
    assert (stratum.resets, steps(stratum)[1]) == (1, (570, 570))
    assert "fencing number is now" not in second.log.read_text()


def altered(name, change):
    tables = schema("tofino")
    change(next(table for table in tables["tables"] if table["name"] == f"pipe.{name}"))
    return device_config("tofino", tables)


@quiet
def test_a_wrong_device_config_is_named_and_never_pushed(site):
    stratum, info = site.add_tofino("tofino"), p4info("tofino")
    older = copy.deepcopy(info)
    named(older.tables, "quench_ecn").match_fields[0].bitwidth = 8
    with outsider(stratum) as other:
        other.push(device_config("tofino"), info=older)
    controller = site.launch(ecn_policy(20))
    error = await_problem(controller, "name it in the switch's `device_config`")
    assert "its table quench_ecn has other keys or parameters" in error

    wrong = {
        "put the device config there": None,
        "make one with Stratum's `bf_pipeline_builder`": json.dumps(schema("tofino")).encode(),
        "was built for tofino2; build it for tofino": device_config("tofino2"),
        "has no table quench_l2": altered("quench_l2", lambda t: t.update(name="pipe.l2")),
        "no counter quench_queue_taken": altered("quench_queue_taken", lambda t: t.update(size=8)),
        "has another id": altered("quench_bins", lambda t: t["action_specs"][0].update(id=9)),
    }
    path = site.folder / "quench.bin"
    site.switch_entries[0]["device_config"] = path.name
    site.write_fabric()
    for reason, content in wrong.items():
        if content:
            path.write_bytes(content)
        controller.restart()
        assert str(path) in await_problem(controller, reason)
    assert (stratum.resets, stratum.writes) == (1, 0)

    path.write_bytes(device_config("tofino"))
    controller.await_switches(2)
    assert (stratum.resets, steps(stratum)[1]) == (2, (380, 380))


@quiet
def test_a_rebuilt_device_config_is_pushed_only_under_another_name(site):
    stratum = site.add_with_file("tofino")
    controller = site.start_controller(ecn_policy(20), "--sweep", "100ms")
    wanted, path = stratum.chip.contents(), site.folder / "tofino.bin"
    path.write_bytes(rebuilt := device_config("tofino", binary=b"built again"))
    await_problem(controller, "give it another name in `device_config`", "warning")
    path.unlink()
    wait_for(lambda: not controller.devices()["s1"].get("warning"), "the warning to go")

    (site.folder / "wrong.bin").write_bytes(device_config("tofino2"))
    assert site.change(controller, device_config="wrong.bin") == 0
    await_problem(controller, "was built for tofino2", "warning")
    assert (stratum.resets, stratum.chip.contents()) == (1, wanted)

    (site.folder / "next.bin").write_bytes(rebuilt)
    assert site.change(controller, device_config="next.bin") == 0
    await_sweeps(controller)
    assert (stratum.resets, stratum.config.p4_device_config) == (2, rebuilt)
    assert stratum.chip.contents() == wanted


@quiet
def test_a_switch_of_the_other_chip_is_left_running(site):
    stratum = site.add_with_file("tofino")
    stratum.target, info = "tofino2", copy.deepcopy(p4info("tofino2"))
    info.pkg_info.arch = "t2na"
    with outsider(stratum) as other:
        other.push(device_config("tofino2"), info=info)
    await_problem(site.launch(ecn_policy(20)), "a program for Tofino 2; write `target: tofino2`")
    assert (stratum.resets, stratum.writes) == (1, 0)


@full
def test_a_push_that_stratum_refuses_is_not_repeated_and_can_be_undone(site):
    stratum = site.add_with_file("tofino")
    controller = site.start_controller(ecn_policy(20))
    wanted, tables = stratum.chip.contents(), schema("tofino")
    tables["tables"].append({"id": 1, "name": "pipe.quench_ecn_marks_too"})
    for table in tables["tables"]:
        table["id"] += table["name"] == "pipe.quench_ecn_marks"
    (site.folder / "next.bin").write_bytes(device_config("tofino", tables))
    # This waits for 10 s, in which the controller looks at the switch each second.
    assert site.change(controller, device_config="next.bin") == 1
    assert "could be taken for any of" in await_problem(controller, "Stratum refused")
    assert (stratum.resets, stratum.chip) == (2, None)
    assert site.change(controller, device_config="tofino.bin") == 0
    assert (stratum.resets, stratum.chip.contents()) == (3, wanted)


@quiet
def test_a_wrong_device_id_is_named(site):
    site.add_with_file("tofino", device_id=2)
    await_problem(site.launch(ecn_policy(20)), "check that the switch has `device_id` 2")


@full
@pytest.mark.parametrize("chip", CHIPS)
def test_64_ports_with_8_classes_fit(site, chip):
    ids = [128 * pipe + 4 * number for pipe in range(4) for number in range(16)]
    stratum = site.add_with_file(chip, ports=ports(*ids))
    profiles = "".join(f"  p{n}: {{{RAMP}, qcn: {{qeq: {20 + n} pkt}}}}\n" for n in range(8))
    rules = "".join(
        f"- {{profile: p{n}, dscp: {list(range(8 * n, 8 * n + 8))}}}\n" for n in range(8)
    )
    site.start_controller(f"version: 1\nprofiles:\n{profiles}apply:\n{rules}")
    points = stratum.chip.rows("quench_qcn")
    expected = [(id, (20 + n) * CELLS_PER_PACKET[chip]) for id in ids for n in range(8)]
    assert sorted((row["port"], row["qeq"]) for row in points) == expected
    assert sorted(row["point"] for row in points) == list(range(512))
    assert len(stratum.chip.entries[id_of(p4info(chip).tables, "quench_ecn")]) == 512
    assert len(stratum.chip.entries[id_of(p4info(chip).tables, "quench_classes")]) == 64 * 64
    assert stratum.chip.mirrors() == {slot: (id, 112) for slot, id in enumerate(ids, 1) if id}
    assert stratum.refused == []
    print(f"{chip}: {stratum.writes} updates")


@EACH_CHIP
def test_a_routed_switch_holds_what_the_export_gives(site, chip):
    """s1 reaches s2 and its host, which is also the way to everywhere else, over three links."""
    links = [ports(port, peer=f"s2:{port}")[0] for port in (132, 136, 140)]
    near = site.add_with_file(chip, ports=[*ports(4, peer="h1"), *links])
    site.add_with_file(chip, ports=[*ports(4, peer="h2"), *ports(132, 136, 140)])
    hosts = [
        {"name": f"h{n}", "mac": mac(n), "ip": [f"10.0.{n}.1", f"fd00:{n}::1"]} for n in (1, 2)
    ]
    hosts[1]["subnets"] = ["0.0.0.0/0"]
    fabric = json.loads(site.fabric.read_text()) | {"forwarding": "routed", "hosts": hosts}
    site.fabric.write_text(json.dumps(fabric))
    controller = site.start_controller(policy(f"{RAMP}, {QCN}"), "--sweep", "100ms")
    routes = {row.get("destination"): row for row in near.chip.rows("quench_ipv4")}
    assert (routes[None]["action"], routes[None]["size"]) == ("quench_spread", 3)
    assert routes[int(ip_address("10.0.1.1")), 32]["port"] == 4
    routes = {row["destination"]: row for row in near.chip.rows("quench_ipv6")}
    assert routes[int(ip_address("fd00:1::1")), 128]["port"] == 4
    assert {row["port"] for row in near.chip.rows("quench_next_hops")} == {132, 136, 140}
    writes = near.writes
    await_sweeps(controller, 4)
    assert (near.writes, near.refused) == (writes, [])

    def plain(row):
        """P4Runtime leaves out a prefix of no bits."""
        pairs = ((name, tuple(v) if isinstance(v, list) else v) for name, v in row.items())
        return frozenset(pair for pair in pairs if pair[1] != (0, 0))

    flags = ["--fabric", site.fabric, "--device", "s1"]
    export = json.loads(quench("export", "tofino", site.folder / "policy.yaml", *flags).stdout)
    exported = {table["name"]: table["entries"] for table in export["tables"]}
    for name in (table.preamble.name for table in p4info(chip).tables):
        rows = exported.get(f"pipe.{name}", [])
        rows = {plain(row["data"] | row["key"] | {"action": row["action"]}) for row in rows}
        assert set(map(plain, near.chip.rows(name))) == rows, name
    assert near.chip.mirrors() == {
        row["key"]["$sid"]: (row["data"]["$ucast_egress_port"], row["data"]["$max_pkt_len"])
        for row in exported["$mirror.cfg"]
    }


def api_counters(controller):
    stubs = api.generated()
    with api.channel(controller.address) as channel:
        answer = stubs.ControllerStub(channel).ReadCounters(stubs.ReadCountersRequest())
    return {port.port: port for port in answer.switches[0].ports}


@EACH_CHIP
def test_counters_become_the_metrics_of_every_target(site, chip):
    stratum = site.add_with_file(chip, ports=ports(8, 132))
    controller = site.start_controller(ecn_policy(20))
    wait_for(lambda: controller.metrics().values("quench_drops_total"), "the first reading")
    packets = {"ecn_marks": 3, "qcn_samples": 4, "qcn_requests": 5, "qcn_notifications": 6}
    packets |= {"qcn_refused": 7, "unroutable": 8}
    counts = {f"quench_{name}": {132: (count, 0)} for name, count in packets.items()}
    # Frames of 1514 B have 4 B of check sequence, and at egress 2 B of bridged metadata.
    counts["quench_port_received"] = {132: (10, 10 * 1518)}
    counts["quench_port_sent"] = {132: (20, 20 * 1520)}
    # Port 132 has the second row. Bin 52 is for 384 to 415 cells.
    counts["quench_queue_depth"] = {BINS: (30, 0), BINS + 52: (10, 0)}
    counts["quench_queue_offered"] = {132 * COLORS: (25, 0), 132 * COLORS + 7: (24, 0)}
    counts["quench_queue_taken"] = {132 * COLORS: (20, 0), 132 * COLORS + 7: (20, 0)}
    stratum.chip.counts |= counts

    def total(name, port=132):
        return controller.metrics().sum(f"quench_{name}", port=port)

    wait_for(lambda: total("drops_total") == 9, "the drops")
    assert {name: total(f"{name}_total") for name in packets} == packets
    assert (total("received_packets_total"), total("received_bytes_total")) == (10, 15_140)
    assert (total("sent_packets_total"), total("sent_bytes_total")) == (20, 30_280)
    cell, depth = {"tofino": (80, 21), "tofino2": (176, 44)}[chip]
    assert total("queue_depth_bytes_count") == 40
    assert total("queue_depth_bytes_sum") == 10 * 399 * cell
    assert api_counters(controller)[132].queue_depths == {0: 30, depth: 10}
    # Each reading fetches each counter from the chip once.
    assert max(stratum.syncs.values()) - min(stratum.syncs.values()) <= 1
    assert len(stratum.syncs) == len(counts)

    # Port 4 takes the first row, port 8 the second, and port 132 the third.
    assert site.change(controller, ports=ports(4, 8, 132)) == 0
    api_counters(controller)
    stratum.chip.counts["quench_queue_depth"] |= {BINS: (31, 0), 2 * BINS: (2, 0)}
    depths = {id: port.queue_depths for id, port in api_counters(controller).items()}
    assert depths == {4: {}, 8: {0: 1}, 132: {0: 32, depth: 10}}

    stratum.stop()
    wait_for(lambda: controller.switches() == [0], "the switch to be missed")
    stratum.start()
    stratum.chip.counts["quench_queue_depth"][2 * BINS] = (100, 0)
    stratum.chip.counts["quench_ecn_marks"][132] = (100, 0)
    controller.await_switches(2)
    port = api_counters(controller)[132]
    assert (port.marks, port.drops, port.queue_depths) == (103, 9, {0: 132, depth: 10})


@full
def test_a_color_that_is_in_use_is_not_judged_and_no_count_begins_too_low(site):
    """The switch had 50 drops before the controller came, and color 1 has a backlog of 30."""
    stratum = site.add_tofino("tofino")
    with outsider(stratum) as other:
        other.push(device_config("tofino"), info=p4info("tofino"))
    offered, taken = (stratum.chip.counts[f"quench_queue_{name}"] for name in ("offered", "taken"))
    offered[COLORS], taken[COLORS], read = (150, 0), (100, 0), stratum.chip.read

    def read_under_traffic(entity):
        taken[COLORS + 1] = (taken.get(COLORS + 1, (0, 0))[0] + 1, 0)
        offered[COLORS + 1] = (taken[COLORS + 1][0] + 30, 0)
        return read(entity)

    stratum.chip.read = read_under_traffic
    controller = site.start_controller(ecn_policy(20))

    def drops():
        return controller.metrics().values("quench_drops_total", port=1)

    assert wait_for(drops, "the first reading") == [50]
    stratum.chip.read = read
    wait_for(lambda: drops() == [80], "the color to rest")
