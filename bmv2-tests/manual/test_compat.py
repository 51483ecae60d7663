"""Checks the product against `compat/`, and the generated reference against the product."""

import inspect
import json
import re
import shlex
import shutil

import pytest
import yaml

import quench_mininet
from harness import QUENCH, ROOT, fetch, quench, wait_for
from harness.connectx import Nic
from harness.fleet import Fleet, new_address
from harness.lab import Lab, policy, scenario
from harness.sonic import example
from harness.sonic.server import Sonic
from surface import (
    api,
    assert_compatible,
    assert_page_is_current,
    commands,
    json_keys,
    keys,
    leaves,
    metrics,
    tables,
)

FILES = ROOT / "compat/files"
EVERYTHING = "ecn: {k: 10 pkt}, qcn: {qeq: 22 pkt}, sender: {algorithm: dctcp, g: 1/8}"
# The Mininet classes and methods that the manual shows.
MININET_METHODS = {
    "P4Topo": ["build"],
    "QuenchLink": ["__init__"],
    "QuenchNet": ["__init__", "measure", "start", "stop"],
    "QuenchSwitch": ["__init__"],
    "ScenarioTopo": ["build"],
}


def json_of(*command, **options):
    return json.loads(quench(*command, "--json", **options).stdout)


@pytest.mark.quiet
@pytest.mark.parametrize("part", [api, commands, keys, tables], ids=lambda it: it.__name__)
def test_nothing_is_removed_or_changed(part):
    name = part.__name__.removeprefix("surface.")
    assert_compatible(name, list(part.facts()))
    if hasattr(part, "page"):
        assert_page_is_current(name, part.page())


@pytest.mark.quiet
def test_the_mininet_classes_keep_their_methods_and_arguments():
    facts = []
    for name, methods in MININET_METHODS.items():
        for method in methods:
            signature = inspect.signature(getattr(getattr(quench_mininet, name), method))
            for at, it in enumerate(signature.parameters.values()):
                place = "" if it.kind == it.VAR_KEYWORD else f" at {at}"
                default = "" if it.default is it.empty else f" = {it.default!r}"
                facts.append(f"{name}.{method} {it.name}{place}{default}")
    assert_compatible("mininet", facts)


@pytest.mark.quiet
def test_stored_files_open_and_mean_the_same(tmp_path):
    plan = json_of("policy", "check", "policy.yaml", "--fabric", "fabric.yaml", cwd=FILES)
    quench("sim", FILES / "scenario.yaml", "--out", tmp_path)
    meanings = {
        "policy": json_of("policy", "check", FILES / "policy.yaml"),
        "typed": json_of("policy", "check", FILES / "typed.yaml"),
        "plan": {key: plan[key] for key in ("rtt", "switches", "hosts", "reactions")},
        "scenario": yaml.safe_load((tmp_path / "scenario.yaml").read_text()),
        "leaf-spine": json_of("lab", "describe", FILES / "leaf-spine.yaml")["fabric"],
    }
    facts = [f"{path[1:]} = {value}" for path, value in leaves(meanings, numbered=True)]
    # The number of a class is private to the controller and the switch.
    assert_compatible("meanings", [it for it in facts if not re.search(r"classes\[\d+\]\.id ", it)])


@pytest.mark.quiet
def test_a_stored_result_opens_whole(tmp_path):
    stored = ROOT / "compat/state/result"
    shown = quench("compare", stored, "--out", tmp_path / "page.html").stdout
    figures = json.loads((stored / "result.json").read_text())
    assert f"{figures['queue_packets']['mean']:.1f}" in shown
    assert (tmp_path / "page.html").read_text().count("<svg") == 4


@pytest.mark.parametrize("daemon", ["controller", "agent"])
def test_a_stored_config_file_starts_its_daemon(host, daemon):
    folder = shutil.copytree(FILES, host.folder / "files")
    host.run(QUENCH, daemon, "--config", folder / f"{daemon}.yaml").await_output("^metrics .*:9571")


@pytest.mark.quiet
def test_offline_commands_keep_their_json_keys_and_csv_columns(tmp_path):
    link = ["--rate", "10Gb/s", "--rtt", "100us", "--buffer", "200pkt"]
    run = [scenario(tmp_path, EVERYTHING, seconds=(1, 0))]
    lines = {
        "sim": ["sim", FILES / "scenario.yaml", "--out", "run"],
        "sweep": ["sweep", *run, "--set", "topology.senders=1,2", "--seeds", 2, "--out", "sweep"],
        "tune": ["tune", *link],
        "tune qcn": ["tune", *link, "--algorithm", "qcn"],
        "policy check": [
            "policy",
            "check",
            FILES / "policy.yaml",
            "--fabric",
            FILES / "fabric.yaml",
        ],
        "lab describe": ["lab", "describe", *run],
        "export tofino": shlex.split(
            "export tofino examples/policies/dctcp.yaml --fabric examples/fabrics/tofino.yaml"
        ),
    }
    for command in commands.commands():
        if command.words.startswith("quench analyze "):
            lines[command.words[7:]] = command.epilog.split("Example: quench ")[1].split()
    facts = set().union(
        *(json_keys.facts(name, json_of(*it, cwd=tmp_path)) for name, it in lines.items())
    )
    for file in [*tmp_path.glob("run/*.csv"), tmp_path / "sweep/sweep.csv"]:
        columns = file.read_text().splitlines()[0].split(",")
        facts |= {f"{file.name} has the column {column}" for column in columns}
    assert_compatible("json", facts)


def sonic_scrapes(fleet):
    """Returns the scrapes of a fabric with a SONiC switch and a ConnectX NIC."""
    fleet.stand_ins.append(sonic := Sonic(example("spine1"), new_address()))
    ports = [{"id": 0, "rate": "100 Gb/s", "peer": "h1"}]
    fleet.switch_entries = [
        {"name": "s1", "address": sonic.address, "target": "sonic", "ports": ports}
    ]
    fleet.write_fabric()
    controller, address = fleet.controller(), new_address()
    flags = ["--controller", controller.address, "--metrics", address, "--state", fleet.folder]
    with fleet.agent("h1", *flags, "--sysfs", Nic(fleet.folder / "sys", "nvidia").sysfs):
        wait_for(lambda: controller.devices()["h1"]["connected"], "the agent")
        wait_for(lambda: "_watermark_" in controller.metrics().text, "the counters")
        return {
            "controller": controller.metrics().text,
            "agent": fetch(f"http://{address}/metrics"),
        }


def test_a_live_fabric_keeps_its_metrics_and_its_json_keys(tmp_path):
    traffic = "[{kind: tcp, from: senders, to: receiver}, {kind: udp, from: h1, to: receiver}]"
    path = scenario(tmp_path, EVERYTHING, senders=2, rate=20, seconds=(1, 0), traffic=traffic)
    (rules := tmp_path / "next.yaml").write_text(policy("ecn: {k: 9 pkt}, sender: dctcp"))
    seen = {"lab run": json_of("lab", "run", path, "--switch", "embedded")}
    with Lab(path, "embedded", "--traffic") as lab:

        def on_host(*command):
            return json.loads(lab.exec("h1", QUENCH, "agent", *command, "--json"))

        def scrape():
            page = lab.agent_metrics("h1").text
            is_busy = all(name in page for name in ("_limit_bytes", "_connections", "_alpha"))
            return is_busy and page

        def trace():
            events = on_host("trace", "--count", 100)
            return any("feedback" in event for event in events) and events

        agent = wait_for(scrape, "a limiter and a connection")
        seen |= {"lab up": lab.info, "lab links": json_of("lab", "links", *lab.name)}
        seen["agent status"] = wait_for(lambda: (it := on_host("status"))["limiters"] and it, "it")
        seen["agent trace"] = wait_for(trace, "a notification")
        for command in (["top"], ["doctor", "--duration", "100ms"], ["policy", "diff", rules]):
            seen[command[command[0] == "policy"]] = json_of(*command, *lab.name)
        staged = ["--canary", "s1", "--soak", "1 h", "--no-wait"]
        seen["apply"] = json_of("policy", "apply", rules, *staged, *lab.name)
        seen["status"] = json_of("status", *lab.name)
        scrapes = {"controller": fetch(lab.info["metrics"]), "agent": agent}
        for command in ("rollback", "history"):
            seen[command] = json_of("policy", command, *lab.name)
    with Lab(ROOT / "examples/pfc.yaml", "embedded", "--traffic") as lab:
        scrapes["controller"] += wait_for(
            lambda: "_egress_queue_depth_" in (it := fetch(lab.info["metrics"])) and it, "a queue"
        )
    with Fleet(tmp_path) as fleet:
        scrapes = {name: scrapes[name] + text for name, text in sonic_scrapes(fleet).items()}
    assert_compatible("metrics", list(metrics.facts(scrapes)))
    assert_page_is_current("metrics", metrics.page(scrapes))
    # Whether these appear depends on the machine, or on the moment.
    by_chance = re.compile(r"\.(warnings|fix|missed|convergence_s|path|silent)\b")
    facts = {fact for name, it in seen.items() for fact in json_keys.facts(name, it)}
    assert_compatible("json-live", [fact for fact in facts if not by_chance.search(fact)])
