"""What lies behind the stand-in: a chip with counts that a test sets, or an embedded switch."""

import collections
import json
import time

from .. import quench
from ..api import channel, generated

MARKS = "SAI_QUEUE_STAT_WRED_ECN_MARKED_PACKETS"
WATERMARK = "SAI_QUEUE_STAT_SHARED_WATERMARK_BYTES"
QUEUE_STATS = [f"SAI_QUEUE_STAT_{it}" for it in ("PACKETS", "BYTES", "DROPPED_PACKETS")]
PORT_STATS = [
    f"SAI_PORT_STAT_IF_{way}_{it}"
    for way in ("IN", "OUT")
    for it in ("OCTETS", "UCAST_PKTS", "NON_UCAST_PKTS")
]
PORT_STATS += [f"SAI_PORT_STAT_PFC_{n}_{way}_PKTS" for n in range(8) for way in ("RX", "TX")]
# The table and the fields that each group of flex counters fills, and how its objects are named.
GROUPS = {
    "PORT": ("COUNTERS", "PORT", PORT_STATS),
    "QUEUE": ("COUNTERS", "QUEUE", [*QUEUE_STATS, "PFC_WD_QUEUE_STATS_DEADLOCK_DETECTED"]),
    "WRED_ECN_QUEUE": ("COUNTERS", "QUEUE", [MARKS]),
    "QUEUE_WATERMARK": ("PERIODIC_WATERMARKS", "QUEUE", [WATERMARK]),
    "PG_DROP": ("COUNTERS", "PG", ["SAI_INGRESS_PRIORITY_GROUP_STAT_DROPPED_PACKETS"]),
}


class Chip:
    """`counts` is keyed by a port or PORT:INDEX, and a field. Ports in `down` have no carrier."""

    def __init__(self):
        self.counts, self.down = collections.Counter(), set()

    def configure(self, config):
        """Takes a new CONFIG_DB."""

    def databases(self, config):
        counters = collections.defaultdict(dict)
        for group, (table, kind, fields) in GROUPS.items():
            is_on = (
                config.get("FLEX_COUNTER_TABLE", {}).get(group, {}).get("FLEX_COUNTER_STATUS")
                == "enable"
            )
            ends = [""] if kind == "PORT" else [f":{index}" for index in range(8)]
            for number, name in enumerate(port + end for port in config["PORT"] for end in ends):
                oid = f"oid:0x{['PORT', 'QUEUE', 'PG'].index(kind) + 1}{number:012x}"
                if is_on or kind == "PORT":
                    counters[f"COUNTERS_{kind}_NAME_MAP"][name] = oid
                if is_on:
                    counters[table].setdefault(oid, {}).update(
                        {it: str(self.counts[name, it]) for it in fields}
                    )
        ports = {
            name: port | {"oper_status": "down" if name in self.down else "up"}
            for name, port in config["PORT"].items()
        }
        return {
            "COUNTERS_DB": counters,
            "APPL_DB": {"PORT_TABLE": ports | {"PortInitDone": {"lanes": "0"}}},
        }


class LabChip(Chip):
    """The embedded switch of a lab, whose port N is EthernetN. It has one queue, and DCTCP hosts.

    The lab's own controller takes the part of orchagent, and gets each WRED profile from here.
    """

    def __init__(self, lab):
        super().__init__()
        self.lab, self.readings = lab, collections.deque()
        self.stub = generated().ControllerStub(channel(lab.info["controller"]))

    def configure(self, config):
        profiles = {}
        for port in config["PORT"]:
            profiles[port] = {"sender": "dctcp"}
            name = config.get("QUEUE", {}).get(f"{port}|0", {}).get("wred_profile")
            if name and (wred := config["WRED_PROFILE"][name])["ecn"] in ("ecn_all", "ecn_green"):
                ramp = {end: wred[f"green_{end}_threshold"] + " B" for end in ("min", "max")}
                profiles[port]["ecn"] = ramp | {"probability": wred["green_drop_probability"] + "%"}
        rules = [
            {"profile": port, "ports": int(port.removeprefix("Ethernet"))} for port in profiles
        ]
        path = self.lab.folder / "asic.json"
        path.write_text(json.dumps({"version": 1, "profiles": profiles, "apply": rules}))
        quench("policy", "apply", path, *self.lab.name)

    def databases(self, config):
        now = time.monotonic()
        if not self.readings or now - self.readings[-1][0] > 0.1:
            self.readings.append(
                (now, self.stub.ReadCounters(generated().ReadCountersRequest()).switches[0].ports)
            )
        # The watermark is the peak since the last reading that is a second old.
        while len(self.readings) > 1 and now - self.readings[1][0] > 1:
            self.readings.popleft()
        for before, port in zip(self.readings[0][1], self.readings[-1][1], strict=True):
            name = f"Ethernet{port.port}"
            met = [
                depth
                for depth, times in port.queue_depths.items()
                if times > before.queue_depths.get(depth, 0)
            ]
            of_queue = zip(
                QUEUE_STATS, (port.sent_packets, port.sent_bytes, port.drops), strict=True
            )
            for field, count in (
                *of_queue,
                (MARKS, port.marks),
                (WATERMARK, 1500 * max(met, default=0)),
            ):
                self.counts[f"{name}:0", field] = count
            for way, packets, octets in (
                ("IN", port.received_packets, port.received_bytes),
                ("OUT", port.sent_packets, port.sent_bytes),
            ):
                self.counts[name, f"SAI_PORT_STAT_IF_{way}_UCAST_PKTS"] = packets
                self.counts[name, f"SAI_PORT_STAT_IF_{way}_OCTETS"] = octets
        return super().databases(config)
