"""A stand-in for a SONiC switch, and the configurations that the tests give it."""

import json
import re

from .. import ROOT

EXAMPLES = ROOT / "examples/sonic"
MANAGED_5M = "pg_lossless_100000_5m_profile"


def example(name):
    return json.loads((EXAMPLES / f"{name}.json").read_text())


def apply_patch(config, patch):
    """Returns `config` after a JSON patch, read as strictly as by `config apply-patch`."""
    config = json.loads(json.dumps(config))
    for step in patch:
        *parents, last = (
            it.replace("~1", "/").replace("~0", "~") for it in step["path"].split("/")[1:]
        )
        parent = config
        for name in parents:
            if name not in parent:
                raise ValueError(f"member {name!r} not found, in {step['path']}")
            parent = parent[name]
        if step["op"] != "add" and last not in parent:
            raise ValueError(f"there is nothing to {step['op']} at {step['path']}")
        if step["op"] == "remove":
            del parent[last]
        else:
            parent[last] = step["value"]
    if empty := [name for name, table in config.items() if not table]:
        raise ValueError(f"the patch would leave empty tables: {empty}")
    return config


def managed_example(name):
    """Returns an example with the lossless profiles of SONiC's traditional buffer manager."""
    text = re.sub(r"lossless_(\d+m)", r"pg_lossless_100000_\1_profile", json.dumps(example(name)))
    return json.loads(text)
