"""How the time of `import sonic` and `policy check` grows from 100 switches to 1,000.

The switches form pods of 16 leaves and 4 spines, under 4 cores. Each has an example's QoS tables.
"""

import json
import shutil
from functools import partial
from pathlib import Path
from typing import Any

from rounds import interleaved
from timing import Run, show_runs, timed

from harness import QUENCH
from harness.sonic import example

LEAVES, SPINES, HOSTS = 16, 4, 24
# Each of these has the entries of a port under keys that begin with its name.
PORT_TABLES = ("PORT", "PORT_QOS_MAP", "QUEUE", "BUFFER_PG", "BUFFER_QUEUE")
# The ports of the example whose entries are copied, towards a host and towards a switch.
DOWNLINK, UPLINK = "Ethernet4", "Ethernet24"

Neighbors = list[dict[str, str]]


def topology(count: int) -> dict[str, Neighbors]:
    """Returns the neighbor at each port of each switch. The last pod has fewer leaves."""
    switches: dict[str, Neighbors] = {f"core{core}": [] for core in range(SPINES)}

    def link(near: str, far: str) -> None:
        ends = [switches.setdefault(name, []) for name in (near, far)]
        near_port, far_port = (f"Ethernet{4 * len(end)}" for end in ends)
        ends[0].append({"name": far, "port": far_port})
        ends[1].append({"name": near, "port": near_port})

    for pod in range(count // (LEAVES + SPINES)):
        for spine in range(SPINES):
            link(f"spine{pod}-{spine}", f"core{spine}")
        for number in range(min(LEAVES, count - len(switches))):
            leaf = f"leaf{pod}-{number}"
            switches[leaf] = [{"name": f"gpu{pod}-{number}-{host}"} for host in range(HOSTS)]
            for uplink in range(2 * SPINES):
                link(leaf, f"spine{pod}-{uplink // 2}")
    return switches


def config_db(name: str, neighbors: Neighbors) -> dict[str, Any]:
    model = example("leaf2")
    config: dict[str, Any] = model | {table: {} for table in (*PORT_TABLES, "DEVICE_NEIGHBOR")}
    config["DEVICE_METADATA"] = {"localhost": {"hostname": name}}
    config["CABLE_LENGTH"] = {"SITE": {}}
    del config["MGMT_INTERFACE"]
    for number, neighbor in enumerate(neighbors):
        port, like = f"Ethernet{4 * number}", UPLINK if "port" in neighbor else DOWNLINK
        for table in PORT_TABLES:
            for key, entry in model.get(table, {}).items():
                if key.split("|")[0] == like:
                    config[table][key.replace(like, port)] = entry
        config["DEVICE_NEIGHBOR"][port] = neighbor
        config["CABLE_LENGTH"]["SITE"][port] = "300m" if like == UPLINK else "5m"
    return config


def import_and_check(folder: Path) -> Run:
    shutil.rmtree(folder / "site", ignore_errors=True)
    imported = timed([QUENCH, "import", "sonic", "configs", "--out", "site"], folder)
    checked = timed(
        [QUENCH, "policy", "check", "site/policy.yaml", "--fabric", "site/fabric.yaml"], folder
    )
    return Run(imported.seconds + checked.seconds, max(imported.megabytes, checked.megabytes), "")


def main(folder: Path) -> None:
    measurements = {}
    for count in (100, 1000):
        (configs := folder / str(count) / "configs").mkdir(parents=True)
        for name, neighbors in topology(count).items():
            (configs / f"{name}.json").write_text(json.dumps(config_db(name, neighbors), indent=4))
        measurements[f"{count} switches"] = partial(import_and_check, configs.parent)
    show_runs("Importing and checking", interleaved(measurements))
