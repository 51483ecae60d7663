"""The agent's latency, its cost to traffic that has no limiter, and its cost with 10,000 limiters.

Each is measured beside its peer in the same run. docs/reference/figures.md has the method.
"""

import argparse
import contextlib
import json
import re
import struct
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median, quantiles

from harness import QUENCH, isolate, run, wait_for
from harness.host import NOTIFICATIONS, OWN, PEER, Host, no_recovery, notification_about, udp

LOAD = Path(QUENCH).with_name("examples") / "load"
FIRST_PORT = 10_000
# The standard's gain and timer. The steps are so small that no limiter ends, and the byte cycle so
# short that flows of two packets a second have some.
BUSY = """qcn: {qeq: 22 pkt}, reaction: {gd: 1/128, timer: 15 ms,
    byte_cycle: 6 KB, increase: 1 kb/s, hyper_increase: 1 kb/s}"""


@contextlib.contextmanager
def new_host(pacer: str) -> Iterator[Host]:
    with tempfile.TemporaryDirectory() as folder:
        host = Host(Path(folder), pacer)
        try:
            yield host
        finally:
            with contextlib.redirect_stdout(None):
                host.close()


def notifications(flows: int, feedback: int, times: int = 1) -> bytes:
    """Builds the input of `load`, which has `times` notifications about each flow in turn."""
    first = notification_about(udp(to_port=FIRST_PORT), feedback)
    ports = (struct.pack("!H", FIRST_PORT + flow) for flow in range(flows))
    return b"".join(
        (struct.pack("!H", len(first)) + first[:62] + p + first[64:]) * times for p in ports
    )


def load(host: Host, frames: bytes, *arguments: object) -> str:
    with host.at_far_end():
        command = [str(word) for word in (LOAD, *arguments)]
        return subprocess.run(
            command, input=frames, capture_output=True, check=True
        ).stdout.decode()


def latency(pacer: str) -> None:
    flows, cuts = 500, 10
    with new_host(pacer) as host:
        host.start(no_recovery())
        host.run(LOAD, "echo", f"{OWN[4]}:7").await_output("ready")
        tracer = host.run(QUENCH, "agent", "trace", "--json-lines", "--count", flows * cuts)
        tracer.await_output("^Tracing")
        lines = load(host, notifications(flows, 8, cuts), "probe", "far", f"{OWN[4]}:7")
        tracer.child.wait(10)
        events = [json.loads(line) for line in tracer.log.read_text().splitlines()[1:]]
    sent, echoes = zip(*(map(int, line.split()) for line in lines.splitlines()), strict=True)
    delays = [event["time_ns"] - at for event, at in zip(events, sent, strict=True)]
    rows = {"echo": echoes, "notification": delays, "of those, a flow's first": delays[::cuts]}
    for name, times in rows.items():
        middle, tail = median(times), quantiles(times, n=100)[98]
        ratio = middle / median(echoes)
        print(
            f"{name:25} median {middle / 1e3:6.1f} us, p99 {tail / 1e3:6.1f} us, ratio {ratio:.2f}"
        )


def throughput(pacer: str, rounds: int = 25) -> None:
    def rate(size: str) -> float:
        # With both ends on one core, the work for each packet sets the rate, and wake-ups do not.
        result = run("iperf3", "--client", PEER[4], "--bytes", size, "--json", "--affinity", "0,0")
        return float(json.loads(result.stdout)["end"]["sum_received"]["bits_per_second"])

    with new_host(pacer) as host:
        host.controller(no_recovery())
        with host.at_far_end():
            host.run("iperf3", "--server", "--forceflush").await_output("listening")
        for name, segments, size in [("64 KB GSO", 65535, "800M"), ("single frames", 1, "80M")]:
            run("ip", "link", "set", "nic", "gso_max_segs", segments)
            rates = []
            for _ in range(rounds):
                before, agent = rate(size), host.agent()
                agent.await_output("revision 1 is in force")
                idle = rate(size)
                host.notify(notification_about())
                beside = rate(size)
                agent.child.terminate()
                agent.child.wait()
                rates.append(((before + rate(size)) / 2, idle, beside))
            alone = median(row[0] for row in rates)
            print(f"{name}: {alone / 1e9:.2f} Gb/s without the agent, and of that, in quartiles:")
            for at, case in [(1, "with it"), (2, "beside another flow's limiter")]:
                parts = quantiles([row[at] / row[0] for row in rates])
                print(f"  {case:30}", *(f"{part:.3f}" for part in parts))


def busy(pacer: str, flows: int, seconds: int = 10) -> float:
    """Keeps that many limiters busy, and returns the agent's CPU time for each event."""
    with new_host(pacer) as host:
        process = Path(f"/proc/{host.start(BUSY, rate='10 Gb/s').child.pid}")

        def counts() -> list[float]:
            page, cycles = host.metrics(), "quench_agent_limiter_events_total"
            threads = process.glob("task/*/schedstat")
            cpu = sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9
            events = [page.sum(cycles, cycle=cycle) for cycle in ("timer", "bytes")]
            return [time.monotonic(), cpu, page.sum(NOTIFICATIONS), *events]

        host.run(LOAD, "send", f"{OWN[4]}:5000", f"{PEER[4]}:{FIRST_PORT}", flows, 20_000)

        def all_are_limited() -> bool:
            # So slow a flow seems short, and gets its own limiter only after 16 notifications.
            # They also make it give up its link's rate as its target.
            load(host, notifications(flows, 63, 16), "notify", "far", 20_000, 16 * flows)
            return bool(host.metrics().sum("quench_agent_limiters") == flows)

        # The second time brings the rates so low that byte cycles are not merged away.
        for _ in range(2):
            wait_for(all_are_limited, "the limiters")
        frames, before = notifications(flows, 1), counts()
        load(host, frames, "notify", "far", 10_000, 10_000 * seconds)
        took, cpu, *events = (b - a for a, b in zip(before, counts(), strict=True))
        sending = sum(limiter["sent_bytes"] > 0 for limiter in host.status()["limiters"])
        peak = int((process / "status").read_text().split("VmHWM:")[1].split()[0]) * 1024
        fd_infos = [one.read_text() for one in process.glob("fdinfo/*") if one.exists()]
        maps = dict(re.findall(r"memlock:\s*(\d+)\nmap_id:\s*(\d+)", "".join(fd_infos)))
    received, timers, cycles = (round(count / took) for count in events)
    print(
        f"{sending:6} limiters that send: each second {received} notifications, {timers} timers "
        f"and {cycles} byte cycles; {cpu / took:.2f} cores, "
        f"{cpu / sum(events) * 1e6:.1f} us an event, "
        f"{peak / 1e6:.0f} MB and {sum(map(int, maps)) / 1e6:.0f} MB of maps"
    )
    return cpu / sum(events)


def scale(pacer: str) -> None:
    few, many = (busy(pacer, flows) for flows in (100, 10_000))
    print(f"ratio of the costs of an event: {many / few:.2f}")


def main() -> None:
    parts = {part.__name__: part for part in (latency, throughput, scale)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--pacer", choices=["auto", "fq", "htb"], default="auto")
    arguments = parser.parse_args()
    isolate()
    for name, part in parts.items():
        if arguments.only in (None, name):
            part(arguments.pacer)


if __name__ == "__main__":
    main()
