"""What the models add to checking a policy, by the number of ports and of distinct settings.

Each figure is the CPU time of `quench policy check --fabric`, less that of the same check with the
sender left out, to which no model applies.
"""

import json
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

QUENCH = Path(__file__).resolve().parent.parent / "target" / "release" / "quench"
PORTS = 64
# Checking a thousand times the ports may cost this share of what analyzing each would cost.
MAX_COST_SHARE = 0.01


def write_fabric(path: Path, switches: int, settings: int) -> None:
    rates = [f"{10_000 + 1000 * (port % settings)} Mb/s" for port in range(PORTS)]
    ports = [{"id": at, "rate": rate, "buffer": "1000 pkt"} for at, rate in enumerate(rates)]
    described = [
        {"name": f"s{at}", "address": f"s{at}:9559", "target": "embedded", "ports": ports}
        for at in range(switches)
    ]
    path.write_text(json.dumps({"version": 1, "rtt": "100 us", "switches": described}))


def seconds(folder: Path, sender: str) -> float:
    """Returns the CPU time of the fastest of nine checks."""
    profile = f"{{ecn: {{k: 200 pkt}}, {sender}}}"
    policy = folder / "policy.yaml"
    policy.write_text(f"{{version: 1, profiles: {{p: {profile}}}, apply: [{{profile: p}}]}}")
    check = [str(QUENCH), "policy", "check", str(policy), "--fabric", str(folder / "fabric.json")]
    spent = []
    for _ in range(9):
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        subprocess.run(check, check=True, capture_output=True)
        spent.append(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before)
    return min(spent)


def models(folder: Path, switches: int, settings: int) -> float:
    write_fabric(folder / "fabric.json", switches, settings)
    whole, rest = seconds(folder, "sender: dctcp"), seconds(folder, "")
    print(
        f"{switches * PORTS} ports, {settings} settings: "
        f"{whole * 1e3:.0f} ms in all, {(whole - rest) * 1e3:.0f} ms in the models"
    )
    return whole - rest


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        cost = {
            (switches, settings): models(Path(name), switches, settings)
            for settings in (1, 8, PORTS)
            for switches in (1, 1000)
        }
    ratio = cost[1000, PORTS] / cost[1, PORTS]
    print(f"A thousand times the ports cost the models {ratio:.2f} times as much.")
    if ratio > 1000 * MAX_COST_SHARE:
        sys.exit("the cost follows the ports")
