"""Sums up the Tofino compiler's report on a program."""

import json
import re
from pathlib import Path


def usage_line(what: str, used: int, present: int) -> str:
    return f"{what:<24}{used:>4} of {present:>4}  {used / present:>4.0%}\n"


def stages(logs: Path, gress: str) -> int:
    """Returns the stages used. The log has every attempt at a placement, and the last counts."""
    log = (logs / "table_summary.log").read_text()
    return int(re.findall(rf"stages for {gress} table allocation: (\d+)", log)[-1])


def summary(output: Path) -> str:
    """Summarizes the resources of one pipe. `output` is the folder that the compiler wrote."""
    logs = output / "pipe" / "logs"
    used = json.loads((logs / "metrics.json").read_text())
    chip = json.loads((logs / "resources.json").read_text())["resources"]
    depth, stage = chip["mau"]["nStages"], chip["mau"]["mau_stages"][0]

    text = f"One pipe of {used['target']}, by compiler {used['compiler_version']}\n\n"
    for gress in ("ingress", "egress"):
        text += usage_line(f"{gress.title()} stages", stages(logs, gress), depth)
    for what, key, grid in (("SRAM", "srams", "rams"), ("TCAM", "tcams", "tcams")):
        blocks = depth * stage[grid]["nRows"] * stage[grid]["nColumns"]
        text += usage_line(f"{what} blocks", used["mau"][key], blocks)
    for kind, sizes in used["phv"].items():
        present = {size["width"]: size["units"] for size in chip["phv_containers"][kind]}
        for size in sizes:
            width = size["bit_width"]
            text += usage_line(
                f"PHV {kind}, {width} bits", size["containers_occupied"], present[width]
            )
    return text
