"""Validates a CONFIG_DB against SONiC's YANG models.

The models are not part of Quench. With SONIC_BUILDIMAGE set to a checkout of sonic-buildimage, and
with yanglint, the real ones are used too. Without them, only the rules restated here apply.
"""

import functools
import os
import re
import shutil
import tempfile
from pathlib import Path
from xml.sax.saxutils import escape

from .. import run

CHECKOUT = os.environ.get("SONIC_BUILDIMAGE")
HAS_MODELS = bool(CHECKOUT and shutil.which("yanglint"))

# For each table: its module, the leaves of its key, and for a map the two leaves of each pair.
TABLES = {
    "PORT": ("port", ["name"]),
    "QUEUE": ("queue", ["ifname", "qindex"]),
    "SCHEDULER": ("scheduler", ["name"]),
    "WRED_PROFILE": ("wred-profile", ["name"]),
    "PORT_QOS_MAP": ("port-qos-map", ["ifname"]),
    "BUFFER_POOL": ("buffer-pool", ["name"]),
    "BUFFER_PROFILE": ("buffer-profile", ["name"]),
    "BUFFER_PG": ("buffer-pg", ["port", "pg_num"]),
    "BUFFER_QUEUE": ("buffer-queue", ["port", "qindex"]),
    "PFC_WD": ("pfcwd", ["ifname"]),
    "DSCP_TO_TC_MAP": ("dscp-tc-map", ["name"], "dscp", "tc"),
    "TC_TO_DSCP_MAP": ("tc-dscp-map", ["name"], "tc", "dscp"),
    "TC_TO_QUEUE_MAP": ("tc-queue-map", ["name"], "tc", "qindex"),
    "TC_TO_PRIORITY_GROUP_MAP": ("tc-priority-group-map", ["name"], "tc", "pg"),
    "MAP_PFC_PRIORITY_TO_QUEUE": ("pfc-priority-queue-map", ["name"], "pfc_priority", "qindex"),
}
PORT_KEYED = ("QUEUE", "PORT_QOS_MAP", "BUFFER_PG", "BUFFER_QUEUE", "PFC_WD")
REFERENCES = {
    ("QUEUE", "scheduler"): "SCHEDULER",
    ("QUEUE", "wred_profile"): "WRED_PROFILE",
    ("PORT_QOS_MAP", "dscp_to_tc_map"): "DSCP_TO_TC_MAP",
    ("PORT_QOS_MAP", "tc_to_queue_map"): "TC_TO_QUEUE_MAP",
    ("PORT_QOS_MAP", "tc_to_pg_map"): "TC_TO_PRIORITY_GROUP_MAP",
    ("BUFFER_PG", "profile"): "BUFFER_PROFILE",
    ("BUFFER_QUEUE", "profile"): "BUFFER_PROFILE",
    ("BUFFER_PROFILE", "pool"): "BUFFER_POOL",
}
PATTERNS = {
    ("SCHEDULER", "type"): "STRICT|D?WRR",
    ("SCHEDULER", "weight"): "100|[1-9][0-9]?",
    ("WRED_PROFILE", "green_drop_probability"): "100|[0-9]{1,2}",
    ("WRED_PROFILE", "ecn"): "ecn_(none|all|green|yellow|red|green_yellow|green_red|yellow_red)",
    ("PORT_QOS_MAP", "pfc_enable"): "([0-7](,[0-7])*)?",
    ("BUFFER_PROFILE", "dynamic_th"): "-[1-8]|[0-7]",
    ("PFC_WD", "action"): "drop|forward|alert",
}


def broken_rules(config):
    for table in TABLES:
        for key, entry in config.get(table, {}).items():
            place, port = f"{table}|{key}", key.split("|")[-2:][0]
            if table in PORT_KEYED and port not in (*config["PORT"], "global", "GLOBAL", "CPU"):
                yield f"{place} names no port"
            for field, value in entry.items():
                target = REFERENCES.get((table, field))
                if not isinstance(value, str):
                    yield f"{field} of {place} is no string"
                elif target and value not in config.get(target, {}) and value != "NULL":
                    yield f"{field} of {place} names no {target}"
                elif not re.fullmatch(PATTERNS.get((table, field), ".*"), value):
                    yield f"{field} of {place} is {value}"
            if table == "BUFFER_PROFILE" and not {"pool", "size"} <= entry.keys():
                yield f"{place} lacks a mandatory field"
            if table == "WRED_PROFILE":
                low, high = (int(entry.get(f"green_{end}_threshold", 0)) for end in ("min", "max"))
                if low > high or not re.fullmatch(r"[a-zA-Z0-9][-\w]{0,31}", key):
                    yield f"{place} has a bad name, or a minimum above its maximum"


@functools.cache
def models():
    """Returns a temporary folder with the models. Two of them are templates with two variants."""
    folder, source = tempfile.TemporaryDirectory(), Path(CHECKOUT, "src/sonic-yang-models")
    for path in [*source.glob("yang-models/*.yang"), *source.glob("yang-templates/*.j2")]:
        text = re.sub(r"\{% if .*?\{% else %\}|\{% endif %\}", "", path.read_text(), flags=re.S)
        Path(folder.name, path.name.removesuffix(".j2")).write_text(text)
    return folder


def element(name, content, attributes=""):
    return f"<{name}{attributes}>{content}</{name}>"


def leaves(pairs):
    return "".join(element(name, escape(value)) for name, value in pairs)


def in_module(module, table, content):
    text = Path(models().name, f"sonic-{module}.yang").read_text()
    namespace = re.search(r'namespace\s+"(.*?)"', text)[1]
    return element(f"sonic-{module}", element(table, content), f' xmlns="{namespace}"')


def as_xml(config):
    own = config.get("DEVICE_METADATA", {}).get("localhost", {})
    own = [(key, own[key]) for key in ("buffer_model",) if key in own]
    parts = [in_module("device_metadata", "DEVICE_METADATA", element("localhost", leaves(own)))]
    for table, (module, key_names, *pair) in TABLES.items():
        rows = ""
        for key, entry in config.get(table, {}).items():
            pairs = (element(table, leaves(zip(pair, it, strict=True))) for it in entry.items())
            content = "".join(pairs) if pair else leaves(entry.items())
            rows += element(
                f"{table}_LIST", leaves(zip(key_names, key.split("|"), strict=True)) + content
            )
        parts.append(in_module(module, table, rows))
    return "\n".join(parts)


def problems(config):
    """Returns what is wrong with the ports and the QoS tables of `config`, as text."""
    found = "; ".join(broken_rules(config))
    return found or (yanglint(config) if HAS_MODELS else "")


def yanglint(config):
    names = ["device_metadata", *(module for module, *_ in TABLES.values())]
    modules = [Path(models().name, f"sonic-{name}.yang") for name in names]
    with tempfile.NamedTemporaryFile("w", suffix=".xml") as data:
        data.write(as_xml(config))
        data.flush()
        done = run(
            "yanglint", "-p", models().name, "-t", "config", *modules, data.name, status=None
        )
    return done.stderr if done.returncode else ""
