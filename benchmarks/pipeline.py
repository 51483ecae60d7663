"""The cost of a packet in the embedded switch and in bmv2, on one core and with no I/O."""

import random
import struct
from functools import partial
from pathlib import Path
from typing import Any

from rounds import interleaved, show
from scapy.utils import checksum

from harness import QUENCH, peers, run
from harness.programs import Entry, Program

EMBEDDED = Path(QUENCH).with_name("examples") / "pipeline"
FRAMES, FRAME_BYTES, SECONDS = 4096, 128, 0.3
NOT_ECT, ECT = 0, 2
ROUTER_MAC, PORTS = 6 << 40, range(2, 8)
# A workload is a program, its entries, and the MAC and IP addresses that frames go to.
Workload = tuple[str, list[Any], list[int], list[int]]


def frame(rng: random.Random, station: int, address: int, ecn: int) -> bytes:
    start = struct.pack("!BBHIBB", 0x45, ecn, FRAME_BYTES - 14, 0, 64, 6)
    ends = struct.pack("!II", 10 << 24 | rng.getrandbits(16), address)
    ports = struct.pack("!HH", rng.getrandbits(16), rng.randrange(1024))
    link = station.to_bytes(6) + (2 << 40 | rng.getrandbits(8)).to_bytes(6) + b"\x08\x00"
    return bytes(link + start + checksum(start + ends).to_bytes(2) + ends + ports).ljust(
        FRAME_BYTES, b"\0"
    )


def congestion() -> list[Any]:
    """Returns entries with which each port marks above 20 packets, samples 1%, and protects."""
    point = [0, 22, 1, 2**31 // 100, 0, 0, 1, 110, -(-(63 << 56) // 110), 1500]
    marks = [Entry("quench_ecn", [port, 0], "quench_mark", [20, 20, 0, 0]) for port in PORTS]
    points = [Entry("quench_qcn", [port, 0], "quench_sample", point) for port in PORTS]
    return marks + points + [group(port) for port in PORTS]


def group(port: int) -> Any:
    meters = [15, 0, 0, 4_000_000, 0]
    limits = [30, 30, 5, 188]
    groups = [port, 0, 0, 127, 1, 0, 0]
    return Entry("quench_groups", [port, (0, 0)], "quench_join", [*groups, *meters, *limits])


def prefixes(rng: random.Random, count: int) -> list[tuple[int, int]]:
    """Returns random prefixes of three lengths that do not overlap."""
    starts = rng.sample(range(1 << 20), count)
    return [(start << 12, (20, 24, 32)[at % 3]) for at, start in enumerate(starts)]


def bridged(rng: random.Random, count: int = 100) -> Workload:
    stations = [2 << 40 | low for low in rng.sample(range(1 << 32), count)]
    entries = [Entry("quench_l2", [one], "quench_forward", [rng.choice(PORTS)]) for one in stations]
    return "quench", entries + congestion(), stations, [1]


def routed(rng: random.Random, count: int = 100) -> Workload:
    routes = prefixes(rng, count)
    entries = [Entry("quench_l2", [ROUTER_MAC], "quench_route", [0x9E3779B1]), *congestion()]
    entries += [Entry("quench_ipv4", [one], "quench_spread", [1, len(PORTS)]) for one in routes]
    entries += [
        Entry("quench_next_hops", [1, at], "quench_next_hop", [port, port])
        for at, port in enumerate(PORTS)
    ]
    return "quench", entries, [ROUTER_MAC], [address for address, _ in routes]


def router(rng: random.Random) -> Workload:
    routes = prefixes(rng, 1000)
    entries = [Entry("routes", [one], "via", [rng.randrange(64)]) for one in routes]
    entries += [Entry("hops", [hop], "forward", [rng.choice(PORTS), hop]) for hop in range(64)]
    return "router", entries, [ROUTER_MAC], [address for address, _ in routes]


def acl(rng: random.Random) -> Workload:
    """Returns a workload of 200 rules with 8 different masks, and 16 classes."""
    addresses, entries = [rng.getrandbits(32) for _ in range(200)], []
    for rank, address in enumerate(addresses, start=1):
        near, far = rng.choice([0, 0xFFFF0000]), rng.choice([0xFFFFFF00, 0xFFFFFFFF])
        key = [(10 << 24 & near, near), (address & far, far), rng.choice([(0, 0), (6, 0xFF)])]
        key.append(rng.choice([(0, 0xFFFF), (0, 511)]))
        action = ("permit", [rng.choice(PORTS)]) if rank % 10 else ("deny", [])
        entries.append(Entry("rules", key, *action, rank))
    entries += [Entry("classes", [(at, 0xF), (0, 0)], "remark", [at], at + 1) for at in range(16)]
    return "acl", entries, [ROUTER_MAC], addresses


def sketch(rng: random.Random) -> Workload:
    entries = [Entry("buckets", [at], "forward", [rng.choice(PORTS)]) for at in range(16)]
    return "sketch", entries, [ROUTER_MAC], [rng.getrandbits(32) for _ in range(200)]


def write_script(work: Workload, script: Path, ecn: tuple[int, ...] = (ECT,)) -> list[Path]:
    """Writes an STF script whose frames cycle through `ecn`. Returns the program and script."""
    (name, entries, stations, addresses), rng = work, random.Random(2)
    program = Program(name)
    frames = [
        frame(rng, rng.choice(stations), rng.choice(addresses), ecn[at % len(ecn)])
        for at in range(FRAMES)
    ]
    lines = [*map(program.line, entries), *(f"packet 1 {one.hex()}" for one in frames)]
    script.write_text("\n".join(lines))
    return [program.json, script]


def compare(title: str, commands: dict[str, list[Any]], is_same_work: bool) -> None:
    measurements = {name: partial(run, *command, SECONDS) for name, command in commands.items()}
    printed = {
        name: [done.stdout.splitlines() for done in runs]
        for name, runs in interleaved(measurements).items()
    }
    sent = {tuple(lines[:-1]) for runs in printed.values() for lines in runs}
    assert len(sent) == (1 if is_same_work else len(commands)), "the packets differ"
    assert min(map(len, sent)) > 0.8 * FRAMES, "too many packets were dropped"
    show(
        title,
        "ns a packet",
        {name: [float(lines[-1]) for lines in runs] for name, runs in printed.items()},
    )


def main(folder: Path) -> None:
    if not (bmv2 := peers.built("bmv2")):
        print(peers.MISSING["bmv2"])
    for make in (bridged, routed, router, acl, sketch):
        work = make(random.Random(1))
        paths = write_script(work, folder / "script.stf")
        commands = {"embedded": [EMBEDDED, *paths]} | ({"bmv2": [bmv2, *paths]} if bmv2 else {})
        commands |= {"by hand": [EMBEDDED, "by-hand", paths[1]]} if make is bridged else {}
        compare(f"{work[0]}.p4 ({make.__name__})", commands, is_same_work=True)
    paths = write_script(bridged(random.Random(1)), folder / "script.stf", (ECT, NOT_ECT))
    commands = {"embedded": [EMBEDDED, *paths]} | ({"bmv2": [bmv2, *paths]} if bmv2 else {})
    compare("quench.p4 (bridged, half of it not ECN-capable)", commands, is_same_work=True)
    for title, sized in (("Exact entries", bridged), ("Prefixes", routed)):
        commands = {
            f"{count:,}": [
                EMBEDDED,
                *write_script(sized(random.Random(1), count), folder / f"{count}.stf"),
            ]
            for count in (10, 1000, 100_000)
        }
        compare(title, commands, is_same_work=False)
