"""The agent writes no route, but puts back those that its first release left changed."""

from pathlib import Path

import pytest

from harness import ROOT, quench, run, wait_for
from harness.tcp import ip

BOOT = Path("/proc/sys/kernel/random/boot_id").read_text().strip()


def route(prefix):
    return run("ip", "-6" if ":" in prefix else "-4", "route", "show", prefix).stdout


def write_ledger(host, more="", boot=BOOT):
    """Writes the ledger of an agent that gave CUBIC to 10.3.0.0/24, which had Reno."""
    place = f"{boot} {Path('/proc/thread-self/ns/net').stat().st_ino}"
    text = (ROOT / "compat/state/agent-format-1.routes").read_text()
    (path := host.folder / "state/h1@nic.routes").parent.mkdir(exist_ok=True)
    path.write_text(text.replace("BOOT NAMESPACE", place) + more)
    return path


def test_no_route_is_written_from_start_to_stop(host):
    ip("route add 10.3.0.0/24 via 10.9.0.3 congctl reno", "route add fd04::/64 via fd09::3")
    monitor = host.run("stdbuf", "-oL", "ip", "monitor", "route")

    def mark(prefix):
        ip(f"route add {prefix} dev nic", f"route delete {prefix} dev nic")
        return prefix in monitor.log.read_text()

    wait_for(lambda: mark("10.5.0.0/24"), "the monitor")
    agent = host.start("sender: dctcp")
    agent.child.terminate()
    assert agent.child.wait() == 0
    wait_for(lambda: mark("10.6.0.0/24"), "the monitor")
    # The kernel adds the link-local routes in its own time.
    others = ("10.5.0.0/24", "10.6.0.0/24", "fe80:")
    lines = monitor.log.read_text().splitlines()
    assert [line for line in lines if not any(it in line for it in others)] == []


@pytest.mark.parametrize("how", ["upgrade", "clean"])
def test_a_ledger_of_format_1_puts_back_the_routes_that_nobody_has_written_since(host, how):
    ip(
        "route add 10.3.0.0/24 via 10.9.0.3 mtu 1400 congctl cubic",
        "route add fd04::/64 via fd09::3 congctl cubic",
        "route add 10.5.0.0/24 dev nic congctl reno",
        "route add 10.6.0.0/24 dev nic congctl cubic",
    )
    more = ["fd04::/64 table 254 metric 1024", "10.5.0.0/24 table 254 metric 0"]
    ledger = write_ledger(host, "".join(f"found - {key} tos 0\n" for key in more))
    if how == "clean":
        quench("agent", "clean", "--state", ledger.parent)
    else:
        host.start("sender: reno")
    assert "via 10.9.0.3 dev nic mtu 1400 congctl reno" in route("10.3.0.0/24")
    assert "congctl" not in route("fd04::/64") != ""
    assert "congctl reno" in route("10.5.0.0/24")
    assert "congctl cubic" in route("10.6.0.0/24")
    assert not ledger.exists()


def test_a_multipath_route_is_put_back_once_its_other_interface_is_up(host):
    ip("link add nic2 up type veth peer name nic3", "link set nic3 up")
    ip("address add 10.2.0.1/24 dev nic2")
    ip("route add 10.3.0.0/24 congctl cubic nexthop via 10.2.0.3 nexthop via 10.9.0.3")
    ip("link set nic2 down")
    ledger = write_ledger(host)
    host.start("").await_output("is not restored yet")
    ip("link set nic2 up")
    wait_for(lambda: not ledger.exists(), "the ledger to go")
    assert "congctl reno" in route("10.3.0.0/24")
    assert route("10.3.0.0/24").count("nexthop") == 2


def test_a_ledger_from_another_boot_or_version_is_not_used(host):
    ip("route add 10.3.0.0/24 dev nic congctl cubic")
    ledger = write_ledger(host, boot="0" * 36)
    quench("agent", "clean", "--state", ledger.parent)
    ledger.write_text(write_ledger(host).read_text().replace("routes 1", "routes 2"))
    complaint = quench("agent", "clean", "--state", ledger.parent).stderr
    assert "is ignored (it does not begin with `quench routes 1`" in complaint
    assert "congctl cubic" in route("10.3.0.0/24")
