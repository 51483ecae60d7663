"""Builds the programs in `benchmarks/peers/`, each against a peer that is installed."""

import os
import shutil
from dataclasses import dataclass
from pathlib import Path

from . import BMV2, QUENCH, ROOT, run
from .lab import policy

NS3_MODULES = ["applications", "core", "internet", "network", "point-to-point", "traffic-control"]
BMV2_LIBRARIES = "simpleswitch_runner simpleswitch_thrift bmpi pi pip4info thrift gmp"
MISSING = {
    "bmv2": f"bmv2 is missing: put {BMV2} on PATH, with its headers and libraries beside it",
    "ns3": "ns-3 is missing: apt install libns3-dev",
    "htsim": "htsim is missing: set HTSIM to the folder that has its libhtsim.a",
}


def flags(name):
    if name == "ns3" and Path("/usr/include/ns3").exists():
        return [f"-lns3-{module}" for module in NS3_MODULES]
    if name == "htsim" and (folder := os.environ.get("HTSIM")):
        return [f"-I{folder}", f"-L{folder}", "-lhtsim"]
    if name == "bmv2" and (found := shutil.which(BMV2)):
        prefix = Path(found).resolve().parents[1]
        places = [f"-I{prefix}/include", f"-L{prefix}/lib", f"-Wl,-rpath,{prefix}/lib"]
        if (prefix / "include/bm/simple_switch/runner.h").exists():
            # The libraries of bmv2 do not declare those that they depend on.
            return [*places, "-Wl,--no-as-needed", *(f"-l{one}" for one in BMV2_LIBRARIES.split())]
    return None


def built(name):
    """Builds the program and returns its path, or returns None if its peer is not installed."""
    if (needed := flags(name)) is None:
        return None
    folder, program = ROOT / "benchmarks/peers", ROOT / "target/peers" / name
    newest = max(path.stat().st_mtime for path in (folder / f"{name}.cpp", folder / "setting.h"))
    if not program.exists() or program.stat().st_mtime < newest:
        program.parent.mkdir(parents=True, exist_ok=True)
        run("g++", "-std=c++17", "-O3", "-w", folder / f"{name}.cpp", "-o", program, *needed)
    return program


@dataclass
class Setting:
    """One experiment, with the fields of `benchmarks/peers/setting.h`. Times are in seconds."""

    senders: int
    leaves: int = 0
    spines: int = 0
    k: int = 65
    buffer: int = 1000
    rtt: float = 100e-6
    warmup: float = 0.1
    duration: float = 0.3

    def for_peer(self, program):
        return [program, *vars(self).values()]

    def for_quench(self, folder):
        shape = f"star, senders: {self.senders}"
        if self.spines:
            shape = f"leaf-spine, leaves: {self.leaves + 1}, spines: {self.spines}"
            shape += f", hosts_per_leaf: {self.senders // self.leaves}"
        (path := folder / "setting.yaml").write_text(f"""version: 1
topology: {{kind: {shape}, rate: 10 Gb/s, rtt: {self.rtt * 1e6:.0f} us, buffer: {self.buffer} pkt}}
policy: {policy(f"ecn: {{k: {self.k} pkt}}, sender: dctcp")}
traffic: {{kind: tcp, from: senders, to: receiver}}
tcp: {{min_rto: 5 ms}}
warmup: {self.warmup} s
duration: {self.duration} s""")
        return [QUENCH, "sim", path, "--json"]


def figures(result):
    """Converts Quench's result to the form in which the peers print theirs."""
    if "flows" not in result:
        return result
    goodput = sum(flow["goodput_bps"] for flow in result["flows"])
    return {"queue": result["queue_packets"]["mean"], "goodput": goodput}
