"""Serves stand-ins for SONiC switches, which carry no traffic.

    python -m harness.sonic CONFIG_DB...

Each listens at port 8080 of its management address, which must be a loopback address, and saves its
configuration to its file.
"""

import ipaddress
import json
import signal
import sys
from pathlib import Path

from .server import Sonic

switches = []
for path in map(Path, sys.argv[1:]):
    config = json.loads(path.read_text())
    address = ipaddress.ip_interface(next(iter(config["MGMT_INTERFACE"])).split("|")[1]).ip
    if not address.is_loopback:
        sys.exit(f"{path}: {address} is no loopback address")
    switches.append(Sonic(config, f"{address}:8080", saves_to=path))
print(f"serving {len(switches)} stand-ins", flush=True)
signal.pause()
