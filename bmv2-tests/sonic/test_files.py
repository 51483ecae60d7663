"""`import sonic`, `policy check` and `export sonic`, on files as operators have them."""

import json
import re
import shutil
from pathlib import Path

import pytest
import yaml

from harness import quench
from harness.sonic import EXAMPLES, apply_patch, example, managed_example, updater, yang

pytestmark = pytest.mark.quiet
SITE = ["site/policy.yaml", "--fabric", "site/fabric.yaml"]
SAMPLES = Path(yang.CHECKOUT or "/nonexistent", "src/sonic-config-engine/tests/sample_output/py3")
TUNED = """version: 1
profiles:
  roce:
    queue: {id: 3, weight: 60, lossless: true}
    ecn: {min: 150 KB, max: 1500 KB, probability: 20%}
  storage: {queue: {id: 5, weight: 30, lossless: true}, ecn: {k: 300 KB}}
  cnp: {queue: {id: 6, strict: true}}
apply: [{profile: roce, dscp: 26}, {profile: storage, dscp: 40}, {profile: cnp, dscp: 48}]
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*words, files=None, **options):
        for name, content in (files or {}).items():
            Path(name).parent.mkdir(exist_ok=True)
            Path(name).write_text(content if isinstance(content, str) else json.dumps(content))
        return quench(*words, **options)

    return run


def patch_of(*files, policy=SITE[0]):
    flags = [word for file in files for word in ("--patch", file)]
    return json.loads(quench("export", "sonic", policy, *SITE[1:], *flags).stdout)


def test_each_planted_fault_is_named_with_its_table_and_key(run):
    shutil.copytree(EXAMPLES, "configs")
    run("import", "sonic", "configs", "--out", "site")
    found = run("policy", "check", *SITE).stderr
    for fault in [
        r"`headroom` of leaf1:20 is 0 B.*the missing BUFFER_PG\|Ethernet20\|3 in configs/leaf1",
        r"`headroom` of leaf1:24,leaf1:28 is 20.48 KB.*PROFILE\|lossless_300m in configs/leaf1",
        r"PFC acts before .* when 2 ports.*leaf2:.*WRED_PROFILE\|ROCE, BUFFER_PROFILE\|lossless_5m",
        r"lossless queue 3 has no marking.*QUEUE\|Ethernet0\|3 in configs/spine1",
        r"RoCE's DSCP 26 is in the lossy queue 3 on spine2:4.*PORT_QOS_MAP\|Ethernet4",
        r"CNPs.*behind data in queue 0.*DSCP_TO_TC_MAP\|SITE.*configs/leaf2",
        r"peer of leaf2:28 .*PORT_QOS_MAP\|Ethernet4.*spine2.json, and PORT_QOS_MAP\|Ethernet28",
        r"threshold is never reached.*leaf2:0 .*WRED_PROFILE\|BULK.*BUFFER_POOL\|egress_lossy_pool",
        r"leaf1 port 16.*ramp is unstable.*WRED_PROFILE\|LOW_LATENCY in configs/leaf1",
    ]:
        assert re.search(f"^warning: .*{fault}", found, re.M), fault
    run("policy", "check", *SITE, "--strict", status=2)
    assert [patch_of(file) for file in Path("configs").iterdir()] == [[]] * 4
    shutil.rmtree("configs")
    assert "the findings cite no table" in run("policy", "check", *SITE).stderr


def test_a_sound_switch_has_no_finding(run):
    config = example("leaf2")
    config["DSCP_TO_TC_MAP"]["SITE"]["48"] = "6"
    del config["QUEUE"]["Ethernet0|0"]["wred_profile"]
    config["WRED_PROFILE"]["ROCE"] |= {
        "green_min_threshold": "150000",
        "green_max_threshold": "1500000",
    }
    run("import", "sonic", "a.json", "--out", "site", files={"a.json": config})
    assert run("policy", "check", *SITE, "--strict").stderr == ""


def test_a_patch_is_valid_and_minimal_and_imports_as_the_policy_that_made_it(run):
    before = example("leaf1") | {"BGP_NEIGHBOR": {"10.0.0.1": {"asn": "65100"}}}
    run("import", "sonic", "a.json", "--out", "site", files={"a.json": before, "new.yaml": TUNED})
    fabric = Path("site/fabric.yaml")
    fabric.write_text(re.sub(r" headroom: [\d.]+ K?B,", "", fabric.read_text()))
    after = apply_patch(before, patch := patch_of("a.json", policy="new.yaml"))
    assert (yang.problems(after), updater.illegal_table(before, after)) == ("", None)
    assert {"op": "replace", "path": "/SCHEDULER/ROCE/weight", "value": "60"} in patch
    for table in ("BGP_NEIGHBOR", "BUFFER_POOL", "PORT"):
        assert after[table] == before[table]
    # 37,500 B on the cable, 25,216 B until the peer responds, and four frames.
    assert 79_000 < int(after["BUFFER_PROFILE"]["lossless_300m"]["xoff"]) < 90_000
    tables = json.loads(run("export", "sonic", "new.yaml", *SITE[1:]).stdout)
    assert yang.problems(tables | {"PORT": before["PORT"]}) == ""
    assert all(
        after[name][key] == entry for name, table in tables.items() for key, entry in table.items()
    )

    run("import", "sonic", "b.json", "--out", "again", files={"b.json": after})
    assert patch_of("b.json", policy="new.yaml") == []
    profiles = yaml.safe_load(Path("again/policy.yaml").read_text())["profiles"]
    assert profiles["roce5"]["queue"] == {"id": 5, "weight": 30, "lossless": True}
    assert (profiles["roce5"]["ecn"]["k"], profiles["roce3"]["ecn"]["max"]) == ("300 KB", "1.5 MB")
    assert (
        "headroom"
        not in run("policy", "check", "again/policy.yaml", "--fabric", "again/fabric.yaml").stderr
    )


def test_a_switch_with_no_settings_gets_whole_tables_and_check_shows_each_rounding(run):
    fabric = """version: 1
rtt: 8 us
switches:
  - {name: s, address: 's:8080', target: sonic, manage_pools: true, pfc_watchdog: {action: drop},
     shared_buffer: {size: 16 MB, pool_only: true, alpha: 1/3},
     ports: [{ids: [0, 4], rate: 100 Gb/s}]}
"""
    policy = TUNED.replace("20%", "2.5%").replace("weight: 60", "weight: 200")
    files = {"site/fabric.yaml": fabric, "site/policy.yaml": policy}
    shown = run("policy", "check", *SITE, files=files).stderr
    for rounding in (
        "policy.yaml:5:51: ",
        "2.5% becomes 3%",
        "weight 30 of queue 5 becomes weight 15",
        "1/3 becomes",
    ):
        assert rounding in shown
    tables = json.loads(run("export", "sonic", *SITE).stdout)
    ports = {name: {"lanes": name[-1], "speed": "100000"} for name in ("Ethernet0", "Ethernet4")}
    assert yang.problems(tables | {"PORT": ports}) == ""
    wred = tables["WRED_PROFILE"][tables["QUEUE"]["Ethernet4|3"]["wred_profile"]]
    assert [wred[f"green_{it}"] for it in ("min_threshold", "drop_probability")] == ["150000", "3"]
    assert tables["BUFFER_POOL"]["ingress_lossless_pool"]["size"] == "16000000"
    assert {it["dynamic_th"] for it in tables["BUFFER_PROFILE"].values()} == {"-2"}
    assert tables["PFC_WD"]["Ethernet0"]["detection_time"] == "100"
    assert tables["PORT_QOS_MAP"]["Ethernet0"]["pfc_enable"] == "3,5"


@pytest.mark.parametrize(
    "key", ["qcn: {qeq: 9 pkt}", "rcp: {}", "ecn: {k: 9 pkt, weight: 1/8}", "sender: hpcc"]
)
def test_what_only_p4_can_do_is_refused_by_line(run, key):
    run("import", "sonic", EXAMPLES / "spine1.json", "--out", "site")
    policy = f"version: 1\nprofiles:\n  p:\n    {key}\napply: [{{profile: p}}]"
    refused = run("export", "sonic", "p.yaml", *SITE[1:], files={"p.yaml": policy}, status=2)
    assert re.search(r"p.yaml:4:\d+: .*SONiC has no", refused.stderr)


def test_old_references_ranges_and_files_given_apart_read_like_the_plain_file(run):
    plain = example("spine2")
    run("import", "sonic", "plain.json", "--out", "plain", files={"plain.json": plain})
    old = example("spine2")
    both = "Ethernet0,Ethernet4"
    old["QUEUE"] = {
        f"{both}|0-2": {"scheduler": "[SCHEDULER|BULK]"},
        f"{both}|3": {"scheduler": "[SCHEDULER|ROCE]", "wred_profile": "[WRED_PROFILE|ROCE]"},
        f"{both}|6-7": {"scheduler": "[SCHEDULER|CNP]"},
    }
    old["SCHEDULER"]["BULK"]["weight"] = 20
    old["BUFFER_PG"] = {f"{both}|3-4": {"profile": "[BUFFER_PROFILE|lossless_300m]"}}
    buffers = {name: old.pop(name) for name in list(old) if name.startswith("BUFFER")}
    qos = {name: old.pop(name) for name in ("QUEUE", "SCHEDULER", "WRED_PROFILE")}
    old["TACPLUS"] = {"global": {"passkey": "s3cret"}}
    old["GNMI"] = {"certs": {"server_key": "s3cret"}}
    Path("s").mkdir()
    Path("s/config_db.json").write_text(json.dumps(old, indent=4).replace("\n", "\r\n"), "utf-16")
    done = run(
        "import",
        "sonic",
        "s",
        "--out",
        "site",
        files={"s/qos.json": qos, "s/buffers.json": buffers},
    )
    assert Path("site/policy.yaml").read_text() == Path("plain/policy.yaml").read_text()
    ports = [
        yaml.safe_load(Path(it, "fabric.yaml").read_text())["switches"][0]["ports"]
        for it in ("site", "plain")
    ]
    assert ports[0] == ports[1]
    assert "TACPLUS" in done.stderr
    assert "s3cret" not in done.stderr + "".join(
        it.read_text() for it in Path("site").glob("*.yaml")
    )
    assert patch_of(*Path("s").iterdir()) == []
    assert (
        "WRED_PROFILE|ROCE in s/qos.json and BUFFER_PROFILE" in run("policy", "check", *SITE).stderr
    )

    profiles, rules = "{p: {queue: {id: 0, weight: 7}}}", "[{profile: p, dscp: 0, ports: 4}]"
    Path("one.yaml").write_text(f"{{version: 1, profiles: {profiles}, apply: {rules}}}")
    queues = apply_patch(old | qos | buffers, patch_of(*Path("s").iterdir(), policy="one.yaml"))[
        "QUEUE"
    ]
    assert queues["Ethernet4|0"]["scheduler"].startswith("[SCHEDULER|QUENCH_")
    assert queues["Ethernet0|0"] == queues["Ethernet4|1"] == {"scheduler": "[SCHEDULER|BULK]"}


def test_neighbors_port_channels_and_odd_names_make_links_and_hosts(run):
    a, b = example("spine1"), example("spine2")
    a["DEVICE_METADATA"]["localhost"]["hostname"] = b["DEVICE_METADATA"]["localhost"][
        "hostname"
    ] = "sonic"
    b["PORT"]["Ethernet4"]["alias"] = "etp2"
    b["PORT"] |= {
        "Ethernet512": {"speed": "10000", "admin_status": "up"},
        "Ethernet8": {"admin_status": "down"},
    }
    a["DEVICE_NEIGHBOR"] = {
        "Ethernet0": {"name": "b", "port": "etp2"},
        "Ethernet4": {"name": "no: #1\n"},
    }
    b["DEVICE_NEIGHBOR"] = {port: {"name": "null"} for port in ("Ethernet0", "Ethernet512")}
    b["PORTCHANNEL"], b["PORTCHANNEL_MEMBER"] = {"Po1": {"mtu": "1500"}}, {"Po1|Ethernet0": {}}
    done = run(
        "import",
        "sonic",
        "a.json",
        "b_config_db.json",
        "--out",
        "site",
        files={"a.json": a, "b_config_db.json": b},
    )
    assert "warning" not in done.stderr
    scenario = "{version: 1, topology: {fabric: fabric.yaml}, policy: policy.yaml, duration: 1 ms}"
    described = run("lab", "describe", "site/s.yaml", "--json", files={"site/s.yaml": scenario})
    fabric = json.loads(described.stdout)["fabric"]
    peers = {
        (it["name"], port["name"]): port["peer"]
        for it in fabric["switches"]
        for port in it["ports"]
    }
    assert peers == {
        ("a", "Ethernet0"): "b:4",
        ("a", "Ethernet4"): "no--#1",
        ("b", "Ethernet0"): "null",
        ("b", "Ethernet512"): "null-2",
        ("b", "Ethernet4"): "a:0",
    }
    assert (fabric["packet_size"], fabric["hosts"][2]["link_of"]) == ("1500 B", "null")


@pytest.mark.parametrize(
    ("files", "error"),
    [
        ({"a.json": '{"PORT": {\n"Ethernet0": {},\n}}'}, "a.json:3:1: this is not JSON"),
        ({"a.json": '{"PORT": {% for p in ports %}}'}, "looks like a template"),
        ({"a.json": {"asic0": {"PORT": {}}}}, "give each ASIC's file"),
        ({"a.json": {"PORT": {"Ethernet0": "s3cret"}}}, "PORT|Ethernet0 is not a JSON object"),
        (
            {"a.json": {"PORT": {"Ethernet0": {"speed": "100G"}}}},
            "`speed` of PORT|Ethernet0 is `100G`",
        ),
        ({"a.json": {"QUEUE": {"Ethernet0|4-3": {}}}}, "QUEUE|Ethernet0|4-3 names no port"),
        (
            {"a.json": {"QUEUE": {"E|3-4": {"scheduler": "a"}, "E|3": {"scheduler": "b"}}}},
            "overlap",
        ),
        ({"a.json": example("leaf1"), "b.json": example("leaf1")}, "the same switch as a.json"),
        (
            {"a.json": example("leaf1"), "qos.json": {"SCHEDULER": {"CNP": {"type": "WRR"}}}},
            "another value in a.json",
        ),
        (
            {"a.json": example("leaf1"), "b.json": example("leaf2"), "qos.json": {"QUEUE": {}}},
            "several of the switches",
        ),
    ],
)
def test_a_bad_or_ambiguous_file_is_refused_and_nothing_is_written(run, files, error):
    refused = run("import", "sonic", *files, "--out", "site", files=files, status=2).stderr
    assert error in refused
    assert "s3cret" not in refused
    assert not Path("site").exists()


def generated(name):
    """Returns an example as it is generated, before SONiC has added the lossless groups."""
    return {table: it for table, it in example(name).items() if table != "BUFFER_PG"}


WATCHED = example("leaf2") | {"PFC_WD": {"GLOBAL": {"POLL_INTERVAL": "400"}}}
WITH_WATCHDOG = (
    "    ports:",
    "    pfc_watchdog: {detection: 200 ms, restoration: 1 s}\n    ports:",
)
OWN_HEADROOM = (
    r"\{id: 0, ([^}]*?)(headroom: [^,]*, )?buffer",
    r"{id: 0, \1headroom: 200 KB, buffer",
)


@pytest.mark.parametrize(
    ("config", "edit", "profile", "error"),
    [
        (example("leaf2"), None, "queue: {id: 3}", "would take PFC from DSCP 26"),
        (example("leaf2"), None, "queue: {id: 3, lossless: true}", "take marking from DSCP 26"),
        (WATCHED, WITH_WATCHDOG, None, "its watchdog polls every 400 ms"),
        (
            managed_example("leaf2"),
            OWN_HEADROOM,
            None,
            "Ethernet12 would need a profile of its own",
        ),
        (generated("leaf2"), OWN_HEADROOM, None, "yet to give Ethernet0 its lossless profile"),
    ],
)
def test_check_and_export_refuse_what_would_harm_others_or_not_last(
    run, config, edit, profile, error
):
    run("import", "sonic", "a.json", "--out", "site", files={"a.json": config})
    if edit:
        Path(SITE[2]).write_text(re.sub(*edit, Path(SITE[2]).read_text()))
    if profile:
        rules = "apply: [{profile: p, dscp: 10}]"
        Path(SITE[0]).write_text(f"{{version: 1, profiles: {{p: {{{profile}}}}}, {rules}}}")
    assert error in run("policy", "check", *SITE).stderr
    assert error in run("export", "sonic", *SITE, "--patch", "a.json", status=2).stderr


def test_the_dynamic_model_keeps_its_computed_pool_and_an_override_keeps_its_alpha(run):
    config = example("leaf1")
    config["DEVICE_METADATA"]["localhost"]["buffer_model"] = "dynamic"
    defaults = {"default_dynamic_th": "-3", "over_subscribe_ratio": "2"}
    config["DEFAULT_LOSSLESS_BUFFER_PARAMETER"] = {"SITE": defaults}
    config["BUFFER_POOL"]["ingress_lossless_pool"] = {"type": "ingress", "mode": "dynamic"}
    run("import", "sonic", "a.json", "--out", "site", files={"a.json": config})
    fabric = re.sub(r", headroom: [\d.]+ K?B", "", Path(SITE[2]).read_text())
    Path(SITE[2]).write_text(fabric.replace("    ports:", "    manage_pools: true\n    ports:"))
    changes = {it["path"]: it["value"] for it in patch_of("a.json")}
    assert changes.keys() == {"/BUFFER_PG/Ethernet20|3", "/BUFFER_PROFILE/lossless_300m/xoff"}
    assert changes["/BUFFER_PG/Ethernet20|3"] == {"profile": "NULL"}


def test_a_new_lossless_priority_is_watched_and_no_unseen_table_is_replaced(run):
    config = example("spine2")
    config["PORT_QOS_MAP"]["Ethernet0"]["pfcwd_sw_enable"] = "3"
    run("import", "sonic", "a.json", "--out", "site", files={"a.json": config, "new.yaml": TUNED})
    watched = {"op": "replace", "path": "/PORT_QOS_MAP/Ethernet0/pfcwd_sw_enable", "value": "3,5"}
    assert watched in patch_of("a.json", policy="new.yaml")
    part = {name: config[name] for name in ("PORT_QOS_MAP", "DSCP_TO_TC_MAP")}
    flags = [*SITE[1:], "--patch", "qos.json"]
    refused = run("export", "sonic", "new.yaml", *flags, files={"qos.json": part}, status=2)
    assert "would replace the whole table" in refused.stderr


def test_one_dscp_in_two_lossless_queues_is_a_finding_and_a_port_without_a_status_is_down(run):
    config = example("leaf2")
    config["DSCP_TO_TC_MAP"]["OTHER"] = {"26": "4"}
    config["PORT_QOS_MAP"]["Ethernet4"] |= {"dscp_to_tc_map": "OTHER", "pfc_enable": "4"}
    config["PORT"]["Ethernet32"] = {"speed": "100000", "mtu": "1500"}
    config["CABLE_LENGTH"]["SITE"]["Ethernet32"] = "None"
    done = run("import", "sonic", "a.json", "--out", "site", files={"a.json": config})
    assert "a full packet is 4140 B" in done.stderr
    found = run("policy", "check", *SITE).stderr
    assert re.search(r"on leaf2:4, DSCP 26 is lossless in queue 4.*DSCP_TO_TC_MAP\|OTHER", found)
    assert patch_of("a.json") == []
    run("sim", "site/scenario.yaml", "--set", "duration=1ms")


def test_a_patch_is_refused_for_another_switch(run):
    run("import", "sonic", EXAMPLES, "--out", "site")
    refused = run(
        "export", "sonic", *SITE, "--device", "leaf1", "--patch", EXAMPLES / "leaf2.json", status=2
    )
    assert "that is the configuration of leaf2" in refused.stderr


def samples():
    """Yields each QoS sample with its switch's buffer sample, and then the other files."""
    buffers = {re.sub("^buffers?-", "", it.name): it for it in SAMPLES.glob("buffer*.json")}
    buffers["mellanox4600c-c64.json"] = buffers.get("mellanox4600c-t1-dynamic.json")
    for qos in sorted(SAMPLES.glob("qos-*.json")):
        yield [qos, *filter(None, [buffers.pop(qos.name.removeprefix("qos-"), None)])]
    yield from ([it] for it in sorted(filter(None, buffers.values())))


@pytest.mark.full
@pytest.mark.skipif(not yang.HAS_MODELS, reason="SONIC_BUILDIMAGE or yanglint is missing")
@pytest.mark.parametrize("files", list(samples()) or [[SAMPLES]], ids=lambda files: files[0].stem)
def test_a_real_sample_imports_checks_runs_and_exports_no_change(run, files):
    done = run("import", "sonic", *files, "--out", "site")
    assert "must be edited" not in done.stderr
    run("policy", "check", *SITE)
    assert patch_of(*files) == []
    if not Path("site/scenario.yaml").exists():
        return
    run("sim", "site/scenario.yaml", "--set", "duration=1ms")
    before = {
        name: table
        for file in files
        for name, table in json.loads(file.read_text()).items()
        if table
    }
    # The samples have no PORT table, and the stand-in knows no chassis with virtual output queues.
    keys = [key.split("|") for table in yang.PORT_KEYED for key in before.get(table, {})]
    is_chassis = any(len(key) > 2 for key in keys)
    names = {key[-2] if len(key) > 2 else key[0] for key in keys} - {"global"}
    before["PORT"] = {name: {"lanes": str(at), "speed": "100000"} for at, name in enumerate(names)}
    rest = TUNED.replace("profiles:", "profiles:\n  rest: {queue: {id: 0}}")
    rest = rest.replace("apply: [", "apply: [{profile: rest}, ")
    Path("new.yaml").write_text(rest)
    Path("before.json").write_text(json.dumps(before))
    after = apply_patch(before, patch_of("before.json", policy="new.yaml"))
    Path("after.json").write_text(json.dumps(after))
    assert patch_of("after.json", policy="new.yaml") == []
    assert updater.illegal_table(before, after) is None
    if not is_chassis:
        # Two samples refer to a map that they lack, and so are invalid as they come.
        is_valid = yang.yanglint(before) == ""
        assert is_valid != ("smartswitch" in files[0].name)
        assert not is_valid or yang.yanglint(after) == ""


@pytest.mark.full
@pytest.mark.skipif(not yang.HAS_MODELS, reason="SONIC_BUILDIMAGE or yanglint is missing")
def test_the_sample_of_every_table_imports_checks_and_exports_no_change(run):
    path = Path(yang.CHECKOUT, "src/sonic-yang-models/tests/files/sample_config_db.json")
    config = json.loads(path.read_text())["SAMPLE_CONFIG_DB_JSON"]
    run("import", "sonic", "a.json", "--out", "site", files={"a.json": config})
    run("policy", "check", *SITE)
    assert patch_of("a.json") == []
