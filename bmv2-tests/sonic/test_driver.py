"""The controller against the stand-in for SONiC."""

import json

import pytest

from harness import await_queue, quench, wait_for
from harness.certificates import Authority
from harness.fleet import ecn_policy, new_address
from harness.lab import DCTCP, Lab
from harness.pace import choose_pace
from harness.sonic import MANAGED_5M, apply_patch, example, managed_example
from harness.sonic.chip import GROUPS, MARKS, WATERMARK, LabChip
from harness.sonic.server import Sonic

MIN = "/WRED_PROFILE/ROCE/green_min_threshold"


def roce(low, more=""):
    queue = "queue: {id: 3, weight: 80, lossless: true}"
    ecn = f"ecn: {{min: {low} KB, max: 6 MB, probability: 5%}}"
    return (
        f"version: 1\nprofiles: {{p: {{{queue}, {ecn}{more}}}}}\napply: [{{profile: p, dscp: 26}}]"
    )


def replace(path, value):
    return {"op": "replace", "path": path, "value": value}


@pytest.fixture
def add(fleet):
    """Adds a stand-in that has the example leaf2's configuration, and returns it."""

    def add(keys=None, config=None, **options):
        number = len(fleet.switch_entries) + 1
        fleet.stand_ins.append(sonic := Sonic(config or example("leaf2"), new_address(), **options))
        fleet.switches.append(sonic)
        ports = [
            {
                "ids": list(range(0, 32, 4)),
                "rate": "100 Gb/s",
                "delay": "25 ns",
                "peers": {0: f"h{number}"},
            }
        ]
        own = {"name": f"s{number}", "address": sonic.address, "target": "sonic", "ports": ports}
        fleet.switch_entries.append(
            own
            | {"allow_port_flaps": True, "shared_buffer": {"size": "12 MB", "small_packets": "50%"}}
            | (keys or {})
        )
        fleet.write_fabric()
        return sonic

    return add


def start(fleet, *revisions):
    controller = fleet.controller("--state", fleet.folder / "state", "--sweep", "200ms")
    controller.await_switches(*revisions)
    return controller


def await_device(controller, key, text):
    wait_for(lambda: text in controller.devices()["s1"][key], f"the {key} `{text}`")


def test_only_the_difference_is_written_and_a_rollback_restores_what_was_found(fleet, add):
    sonic = add()
    fleet.add_switch()
    controller = start(fleet, 1, 1)
    on_both = (
        roce(400)
        .replace("apply: [", "apply: [{profile: q, switch: s2}, ")
        .replace("26}", "26, switch: s1}")
    )
    controller.apply(on_both.replace("profiles: {", "profiles: {q: {qcn: {qeq: 22 pkt}}, "))
    assert sonic.patches == [[{"op": "add", "path": MIN, "value": "400000"}]]
    assert sonic.saved == sonic.config
    refused = controller.apply(
        "{version: 1, profiles: {p: {qcn: {qeq: 9 pkt}}}, apply: [{profile: p}]}", status=2
    )
    assert "next.yaml:1:34: SONiC has no `qcn`" in refused.stderr

    # This one adds entries, and changes a map and PFC.
    moved = roce(400).replace("id: 3", "id: 4").replace("26}", "26, switch: s1}")
    controller.apply(moved)
    assert sonic.config["PORT_QOS_MAP"]["Ethernet8"]["pfc_enable"] == "3,4"
    assert sonic.config["WRED_PROFILE"]["ROCE"] == example("leaf2")["WRED_PROFILE"]["ROCE"]
    assert (len(sonic.patches), sonic.config["BUFFER_POOL"]) == (2, example("leaf2")["BUFFER_POOL"])

    # What was found outlasts the controller, and an edit that the policy does not cover stays.
    sonic.edit(replace("/SCHEDULER/BULK/weight", "33"))
    controller.restart()
    controller.await_switches(3, 3)
    assert "the settings that Quench found there" in controller.cli("policy", "rollback", 1).stderr
    expected = example("leaf2")
    expected["SCHEDULER"]["BULK"]["weight"] = "33"
    assert (sonic.saved, len(sonic.patches)) == (expected, 3)


def test_drift_is_counted_and_repaired_even_where_nothing_had_to_be_written(fleet, add):
    sonic = add(idle_ms=50)
    controller = start(fleet, 1)
    controller.apply(roce(3000))
    assert sonic.sets == 0
    sonic.edit(
        replace(MIN, "1"),
        {"op": "remove", "path": "/QUEUE/Ethernet4|3"},
        replace("/SCHEDULER/CNP/type", "WRR"),
    )
    wait_for(lambda: controller.devices()["s1"]["repairs"] == 2, "the repairs")
    expected = example("leaf2")
    expected["SCHEDULER"]["CNP"]["type"] = "WRR"
    assert (sonic.config, sonic.sets) == (expected, 1)
    controller.cli("policy", "rollback", 1)
    assert (sonic.config, controller.devices()["s1"]["last_error"]) == (expected, "")


def test_what_was_found_follows_a_renamed_switch_and_not_its_replacement(fleet, add):
    sonic, twin = add(), add()
    twin.edit(replace(MIN, "2000000"))
    controller = start(fleet, 1, 1)
    controller.apply(roce(400))
    for number in (7, 1, 7):
        fleet.switch_entries[0]["name"] = f"s{number}"
        fleet.switch_entries[0]["ports"][0]["peers"] = {0: f"h{number}"}
        fleet.write_fabric()
        controller.cli("fabric", "reload")
    twin.edit(replace("/DEVICE_METADATA/localhost/mac", "02:00:00:00:00:99"))
    controller.cli("policy", "rollback", 1)
    lows = [it.config["WRED_PROFILE"]["ROCE"]["green_min_threshold"] for it in (sonic, twin)]
    assert lows == ["3000000", "400000"]


def test_the_buffer_manager_finds_nothing_to_change_and_a_rollback_is_exact(fleet, add):
    found = managed_example("leaf2")
    found["BUFFER_PROFILE"][MANAGED_5M]["xoff"] = "1000"
    sonic = add(config=found)
    controller = start(fleet, 1)
    controller.apply(roce(400).replace("id: 3", "id: 4").replace("26}", "26, ports: 4}"))
    assert sonic.config == apply_patch(found, sonic.patches[0])
    groups = {key: it for key, it in sonic.config["BUFFER_PG"].items() if "Ethernet4|" in key}
    assert groups == {"Ethernet4|3-4": {"profile": MANAGED_5M}}
    # The peer's response alone takes 25,216 B.
    assert int(sonic.config["BUFFER_PROFILE"][MANAGED_5M]["xoff"]) > 25_216
    controller.cli("policy", "rollback", 1)
    assert (sonic.config, sonic.sets) == (found, 2)


def test_a_change_that_would_flap_a_port_waits_until_the_fabric_allows_it(fleet, add):
    sonic = add({"allow_port_flaps": False})
    controller = start(fleet, 1)
    controller.apply(roce(400))
    controller.apply(roce(500).replace("26}", "26, ports: 4}"), "--timeout", "100ms", status=None)
    await_device(controller, "error", "SONiC shuts down Ethernet4 while it applies this change")
    assert (sonic.sets, sonic.flapped) == (1, [])
    fleet.switch_entries[0]["allow_port_flaps"] = True
    fleet.write_fabric()
    controller.cli("fabric", "reload")
    assert sonic.flapped == ["Ethernet4"]


def test_headroom_that_changes_a_size_gets_a_new_profile_and_no_edit_blocks_a_write(fleet, add):
    found = example("leaf2")
    del found["BUFFER_POOL"]["ingress_lossless_pool"]["xoff"]
    found["BUFFER_PROFILE"]["lossless_5m"] |= {"xoff": "1000", "size": "20456"}
    sonic = add(config=found)
    controller = start(fleet, 1)
    controller.apply(roce(400))
    name = sonic.config["BUFFER_PG"]["Ethernet4|3"]["profile"]
    new = sonic.config["BUFFER_PROFILE"][name]
    assert int(new["size"]) == 19_456 + int(new["xoff"]) > 19_456 + 25_216
    sonic.edit(replace(f"/BUFFER_PROFILE/{name}/xon", "20000"))
    controller.apply(roce(500))
    controller.cli("policy", "rollback", 1)
    assert sonic.config == found


def test_a_refused_or_unsaved_change_is_reported_and_tried_again(fleet, add):
    sonic = add()
    controller = start(fleet, 1)
    sonic.is_read_only = True
    controller.apply(roce(400), "--timeout", "100ms", status=None)
    await_device(controller, "error", "ENABLE_NATIVE_WRITE")
    assert sonic.config == example("leaf2")
    sonic.is_read_only, sonic.save_error = False, "the disk is full"
    await_device(controller, "error", "the disk is full")
    assert sonic.saved != sonic.config
    sonic.save_error = None
    controller.await_switches(2)
    assert sonic.saved["WRED_PROFILE"]["ROCE"]["green_min_threshold"] == "400000"


def test_a_canary_that_refuses_ends_the_rollout_before_the_others(fleet, add):
    canary, other = add(), add()
    controller = start(fleet, 1, 1)
    canary.refusal = "no such chip"
    failed = controller.apply(roce(400), "--canary", "s1", "--soak", "200ms", status=1)
    assert "s1 did not confirm the revision" in failed.stderr
    controller.await_switches(3, 3)
    assert (canary.config, other.sets) == (example("leaf2"), 0)


def test_a_rollout_is_held_if_its_counters_are_off_or_polled_too_rarely(fleet, add):
    sonic = add()
    sonic.edit(replace("/FLEX_COUNTER_TABLE/QUEUE/FLEX_COUNTER_STATUS", "disable"))
    controller = start(fleet, 1)
    assert "flex counters QUEUE are off" in controller.devices()["s1"]["warning"]
    held = controller.apply(roce(400), "--canary", "s1", "--soak", "200ms", status=None)
    for text in (
        "no counters of queues on s1",
        "use a --soak of 120 s",
        "judged by their watermarks",
    ):
        assert text in held.stderr
    assert controller.metrics().values("quench_rollout_held") == [1]
    assert controller.metrics().values("quench_drops_total") == []


def test_a_password_goes_only_over_tls_and_a_certificate_needs_its_role(fleet, add):
    authority = Authority(fleet.folder / "ca")
    ca, certificate, key = map(str, authority.files("operator"))
    (password := fleet.folder / "password").write_text("wrong\n")
    served = {"tls": authority.files("controller")}
    login = {"username": "admin", "password_file": "password"}
    by_password = add({"tls": {"ca": ca}} | login, passwords={"admin": "s3cret"}, **served)
    roles = {"operator": ["gnmi_config_db_readonly"]}
    by_name = add({"tls": {"ca": ca, "cert": certificate, "key": key}}, roles=roles, **served)
    controller = fleet.controller()
    await_device(controller, "error", "check its `username` and `password_file`")
    password.write_bytes(b"s3cret\r\n")
    controller.await_switches(1, 1)
    controller.apply(roce(400), "--timeout", "100ms", status=None)
    wait_for(
        lambda: "gnmi_config_db_readwrite" in controller.devices()["s2"]["error"], "the refusal"
    )
    roles["operator"] = ["gnmi_config_db_readwrite"]
    controller.await_switches(2, 2)
    assert by_password.config == by_name.config != example("leaf2")
    assert "s3cret" not in controller.log.read_text()

    del fleet.switch_entries[0]["tls"]
    fleet.write_fabric()
    assert "needs `tls`" in controller.cli("fabric", "reload", status=2).stderr


def test_counters_watermarks_and_carriers_feed_the_metrics(fleet, add):
    config = example("leaf2")
    # One port's name is another's alias, as on some of Arista's switches.
    config["PORT"]["Ethernet4"]["alias"], config["PORT"]["Ethernet8"]["alias"] = (
        "Ethernet2",
        "Ethernet4",
    )
    sonic = add(config=config)
    fleet.add_switch()
    fleet.switch_entries[1]["ports"][1]["peer"] = "s1:Ethernet24"
    fleet.write_fabric()
    counts = sonic.chip.counts
    counts["Ethernet4", "SAI_PORT_STAT_IF_OUT_OCTETS"] = 9000
    counts["Ethernet4", "SAI_PORT_STAT_IF_IN_UCAST_PKTS"] = 5
    counts["Ethernet4", "SAI_PORT_STAT_PFC_3_TX_PKTS"] = 11
    counts["Ethernet4:3", "SAI_QUEUE_STAT_PACKETS"] = 6
    counts["Ethernet4:3", "SAI_QUEUE_STAT_DROPPED_PACKETS"] = 2
    counts["Ethernet4:3", "SAI_INGRESS_PRIORITY_GROUP_STAT_DROPPED_PACKETS"] = 1
    counts["Ethernet4:3", MARKS], counts["Ethernet4:3", WATERMARK] = 4, 31_000
    controller = start(fleet, 1, 1)
    controller.apply(roce(3000).replace("26}", "26, switch: s1}"))

    def values(name, port=4, **labels):
        return controller.metrics().values(f"quench_{name}", switch="s1", port=port, **labels)

    wait_for(lambda: values("sent_bytes_total") == [9000], "the counters")
    of_queue = {"egress_queue_drops_total": 3, "egress_queue_ecn_marks_total": 4}
    of_queue |= {"pfc_pauses_sent_total": 11, "egress_queue_watermark_bytes": 31_000}
    assert {name: values(name, queue=3)[0] for name in of_queue} == of_queue
    assert values("received_packets_total") == [5]
    assert values("queue_depth_bytes_count") == values("pfc_paused_seconds_total") == []
    assert "peak 20" in controller.cli("top").stdout
    assert (
        "SONiC has only watermarks"
        in controller.cli("doctor", "--duration", "100ms", status=None).stdout
    )

    # A reboot clears the counters.
    counts["Ethernet4", "SAI_PORT_STAT_IF_OUT_OCTETS"] = 100
    sonic.chip.down |= {"Ethernet0", "Ethernet24"}
    wait_for(lambda: values("link_up", 0) + values("link_up", 24) == [0, 0], "the carriers")
    assert values("sent_bytes_total") == [9100]
    sonic.chip.down.clear()
    wait_for(lambda: values("link_up", 0) + values("link_up", 24) == [1, 1], "the links")
    assert sonic.sets == 0


def test_a_switch_that_routes_for_itself_cannot_be_drained(fleet, add):
    add(), add()
    fleet.switch_entries[0]["ports"][0]["peers"] |= {24: "s2:24", 28: "s2:28"}
    fleet.write_fabric()
    refused = start(fleet, 1, 1).cli("fabric", "drain", "s1:24", status=1)
    assert "does its own routing" in refused.stderr


def test_a_change_over_gnmi_moves_a_real_queue_and_a_guard_undoes_a_bad_one(tmp_path, request):
    pace = choose_pace("embedded", 50)
    with Lab(pace.scenario(tmp_path, DCTCP), "embedded", "--traffic") as lab:
        fabric = json.loads(
            quench("lab", "describe", pace.scenario(tmp_path, DCTCP), "--json").stdout
        )["fabric"]
        ports = [{"id": it["id"], "rate": it["rate"]} for it in fabric["switches"][0]["ports"]]
        flex = {
            group: {"FLEX_COUNTER_STATUS": "enable", "POLL_INTERVAL": "1000"} for group in GROUPS
        }
        found = {
            "PORT": {
                f"Ethernet{it['id']}": {"lanes": str(it["id"]), "speed": "100"} for it in ports
            }
        }
        found["FLEX_COUNTER_TABLE"] = flex
        fleet = request.getfixturevalue("fleet")
        fleet.stand_ins.append(sonic := Sonic(found, new_address(), chip=LabChip(lab)))
        switch = {"name": "s1", "address": sonic.address, "target": "sonic", "ports": ports}
        fleet.fabric.write_text(
            json.dumps({"version": 1, "rtt": fabric["rtt"], "switches": [switch]})
        )
        controller = start(fleet, 1)
        await_queue(lab.info["metrics"], 100, 200, port=5)
        controller.apply(ecn_policy(20))
        await_queue(lab.info["metrics"], 5, 32, port=5)

        staging = ["--canary", "s1", "--soak", "2s", "--max-utilization-fall", "50%"]
        assert "is done" in controller.apply(ecn_policy(22), *staging).stdout
        failed = controller.apply(ecn_policy(150), *staging, status=1)
        assert "on s1 port 5, the queue's watermark rose from" in failed.stderr
        await_queue(lab.info["metrics"], 5, 32, port=5)
        assert [it["green_min_threshold"] for it in sonic.saved["WRED_PROFILE"].values()] == [
            "33000"
        ]
        assert controller.metrics().sum("quench_ecn_marks_total", port=5) > 0
        controller.cli("policy", "rollback", 1)
        assert sonic.saved == found
        controller.stop()
