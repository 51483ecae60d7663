"""`quench export tofino` and `policy check`, against the Tofino compiler's own schema."""

import json

import pytest

from harness import ROOT, quench

pytestmark = pytest.mark.quiet

CHIPS = ["tofino", "tofino2"]
PORTS = [128 * pipe + 8 + 4 * lane for pipe in range(4) for lane in range(16)]
EXAMPLE = [ROOT / "examples/policies/qcn.yaml", "--fabric", ROOT / "examples/fabrics/tofino.yaml"]


def full_switch(folder, chip):
    """64 ports with 8 classes each, and a route over 7 of the ports."""
    ports = [{"id": port, "rate": "100 Gb/s"} for port in PORTS]
    for at, port in enumerate(ports):
        port["peer"] = f"far:{at}" if at < 7 else f"h{at}"
    far = [{"id": at} for at in range(7)] + [{"id": 7, "peer": "h0"}]
    hosts = [
        {"name": f"h{n}", "mac": f"02:00:00:00:00:{n:02x}", "ip": [f"10.0.{n}.1", f"fd00:{n}::1"]}
        for n in [0, *range(7, 64)]
    ]
    hosts[0]["subnets"] = ["0.0.0.0/0"]
    switches = [
        {"name": "near", "address": "a:1", "target": chip, "ports": ports},
        {"name": "far", "address": "b:1", "target": chip, "ports": far},
    ]
    fabric = {"version": 1, "rtt": "9 us", "forwarding": "routed", "switches": switches}
    (folder / "fabric.json").write_text(json.dumps(fabric | {"hosts": hosts}))
    profiles = {
        str(at): {
            "ecn": {"min": "0 pkt", "max": "27000 pkt", "probability": "100%", "at": at},
            "qcn": {"qeq": "27000 pkt", "w": w, "base": "5%", "at": at},
        }
        for at, w in (("enqueue", "1/32"), ("dequeue", "32"))
    }
    rules = [
        {"profile": list(profiles)[n % 2], "switch": "near", "dscp": list(range(8 * n, 8 * n + 8))}
        for n in range(8)
    ]
    policy = {"version": 1, "profiles": profiles, "apply": rules}
    (folder / "policy.json").write_text(json.dumps(policy))
    return [folder / "policy.json", "--fabric", folder / "fabric.json"]


def check_row(row, table):
    assert list(row["key"]) == [field["name"] for field in table["key"]]
    for field in table["key"]:
        value, bits = row["key"][field["name"]], field["type"]["width"]
        assert field["match_type"] == ("Exact" if isinstance(value, int) else "LPM")
        value, length = (value, bits) if isinstance(value, int) else value
        assert 0 <= length <= bits
        assert (value >> bits, value % (1 << bits - length)) == (0, 0)
    (action,) = [each for each in table["action_specs"] if each["name"] == row["action"]]
    assert action["action_scope"] != "DefaultOnly"
    assert set(row["data"]) == {field["name"] for field in action["data"]}
    for field in action["data"]:
        assert row["data"][field["name"]] >> field["type"]["width"] == 0


@pytest.mark.parametrize("chip", CHIPS)
def test_every_entry_fits_the_compilers_schema(tmp_path, chip):
    schema = json.loads((ROOT / f"p4/compiled/{chip}/bfrt.json").read_text())["tables"]
    schema = {t["name"]: t for t in schema if t["table_type"] == "MatchAction_Direct"}
    exported = quench("export", "tofino", *full_switch(tmp_path, chip), "--device", "near")
    document = json.loads(exported.stdout)
    assert (document["switch"], document["target"]) == ("near", chip)
    tables = {table["name"]: table["entries"] for table in document["tables"]}

    assert set(tables) == {"$mirror.cfg", "$pre.node", "$pre.mgid", *schema}
    for name, table in schema.items():
        assert 0 < len({str(row["key"]) for row in tables[name]}) == len(tables[name]), name
        assert len(tables[name]) <= table["size"], name
        for row in tables[name]:
            assert row["table_name"] == name
            check_row(row, table)
    assert [len(tables[f"pipe.quench_{x}"]) for x in ("ecn", "qcn", "classes")] == [512, 512, 4096]
    assert {row["data"]["point"] for row in tables["pipe.quench_qcn"]} == set(range(512))

    mirrors = {
        row["key"]["$sid"]: row["data"]["$ucast_egress_port"] for row in tables["$mirror.cfg"]
    }
    arrivals = {row["data"]["slot"]: row["key"]["port"] for row in tables["pipe.quench_arrivals"]}
    assert mirrors == arrivals == dict(enumerate(PORTS, start=1))
    assert tables["$pre.node"][0]["data"]["$DEV_PORT"] == PORTS[7:]

    assert {row["data"]["$egress_port_queue"] for row in tables["$mirror.cfg"]} == {7}
    scheduler = {(row["dev_port"], row["qid"]): row for row in document["scheduler"]}
    assert set(scheduler) == {(port, queue) for port in PORTS for queue in range(8)}
    assert [scheduler[PORTS[0], queue]["max_priority"] for queue in range(8)] == [*"00000007"]


def test_the_switch_must_be_a_tofino_and_be_named_among_several(tmp_path):
    several, software = (
        full_switch(tmp_path, "tofino"),
        [*EXAMPLE[:2], ROOT / "examples/fabric.yaml"],
    )
    for arguments, said in [
        (several, "name one of near,far with --device"),
        ([*several, "--device", "nigh"], 'no Tofino is named "nigh"'),
        (software, "no switch is a Tofino"),
    ]:
        done = quench("export", "tofino", *arguments, status=2)
        assert said in done.stderr
        assert not done.stdout


def test_a_check_gives_the_settings_in_cells():
    assert "qcn.qeq: 22 pkt (418 cells)" in quench("policy", "check", *EXAMPLE).stdout
    plan = json.loads(quench("policy", "check", *EXAMPLE, "--json").stdout)
    assert plan["switches"][0]["ports"][0]["classes"][0]["cells"] == {"qeq": "418 cells"}


@pytest.mark.parametrize("chip", CHIPS)
def test_the_program_leaves_room_for_another(chip):
    lines = (ROOT / f"p4/compiled/{chip}/resources.txt").read_text().splitlines()
    stages = {line.split()[0]: int(line.split()[2]) for line in lines if "gress stages" in line}
    assert stages["Egress"] <= 8
