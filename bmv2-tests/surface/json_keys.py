"""The keys and types of the commands' JSON output, as far as the manual describes them."""

import re

from . import leaves

EVERY_KEY = ""
MODEL_FIGURES = (
    "delay_margin_s|exact_delay_margin_s|gain_margin|overprovisioning|least_k_packets"
    "|spectral_radius|critical_gamma|loop_gain"
)
# For each command, a pattern for the start of each path that the manual describes.
DOCUMENTED = {
    "analyze": rf"\.(outcome|verdict|parameters|assumptions|{MODEL_FIGURES})\b",
    "export tofino": r"\.tables\[\]\.(name|entries\[\]\.(table_name|action))",
    "lab describe": r"\.fabric\b",
    "lab up": r"\.(controller|metrics)",
    "policy check": r"(?!\.analysis\.conditions|.*\.classes\[\]\.id$)",
    "top": r"\.ports\b",
    "tune": r"\.(policy|profiles\[\]\.(name|chosen))\b",
    **dict.fromkeys(["sim", "sweep", "lab run", "lab links", "doctor"], EVERY_KEY),
    # These print the messages of the gRPC API, whose reference describes each field.
    **dict.fromkeys(["agent", "apply", "diff", "history", "rollback", "status"], EVERY_KEY),
}
TYPES = {bool: "boolean", int: "number", float: "number", str: "string"}


def facts(command: str, document: object) -> set[str]:
    """A subcommand that is not listed, such as `analyze qcn`, follows its first word."""
    pattern = DOCUMENTED[command if command in DOCUMENTED else command.split()[0]]
    described = ((path, value) for path, value in leaves(document) if re.match(pattern, path))
    return {f"{command} {path} {TYPES[type(value)]}" for path, value in described}
