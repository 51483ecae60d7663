"""Which routes get the sender, and how they get back what they had."""

import json
from pathlib import Path

import pytest

from harness import ROOT, quench, run, wait_for


def ip(*commands):
    for command in commands:
        run("ip", *command.split())


def routes():
    """Link-local routes come and go by themselves."""
    lines = (run("ip", "-oneline", version, "route").stdout for version in ("-4", "-6"))
    return sorted(line for line in "".join(lines).splitlines() if not line.startswith("fe80"))


def route(prefix):
    return next((line for line in routes() if line.startswith(prefix)), "")


def await_sender(*prefixes):
    wait_for(lambda: all("congctl fast_" in route(prefix) for prefix in prefixes), prefixes)


def stop(agent):
    agent.child.terminate()
    assert agent.child.wait() == 0


@pytest.fixture
def second_link(host):
    """An interface that is not the agent's."""
    ip("link add nic2 type veth peer name nic3")
    Path("/proc/sys/net/ipv6/conf/nic2/disable_ipv6").write_text("0")
    ip("link set nic2 up", "link set nic3 up")
    ip("address add 10.2.0.1/24 dev nic2", "address add fd02::1/64 dev nic2 nodad")
    wait_for(lambda: "linkdown" not in route("10.2.0.0"), "the carrier")


def test_every_kind_of_route_gets_the_sender_and_loses_nothing_else(host, second_link):
    ip(
        "route add 10.3.0.0/24 via 10.9.0.3 mtu 1400 congctl reno",
        "route add 10.4.0.0/24 nexthop via 10.2.0.3 weight 2 nexthop via 10.9.0.3",
        "route add fd04::/64 nexthop via fd02::3 weight 2 nexthop via fd09::3",
        "nexthop add id 1 via 10.9.0.3 dev nic",
        "route add 10.5.0.0/24 nhid 1",
        "route add 10.6.0.0/24 dev nic congctl lock reno",
        "route add 10.7.0.0/24 dev nic2",
        "route append 10.7.0.0/24 dev nic",
    )
    before = routes()
    agent = host.start("sender: fast")
    changed = {line.split("/")[0] for line in routes() if line not in before}
    assert changed == {"10.3.0.0", "10.4.0.0", "fd04::", "10.5.0.0", "10.9.0.0", "fd09::"}
    await_sender(*changed)
    assert "mtu 1400" in route("10.3.0.0")
    assert [route(prefix).count("nexthop") for prefix in ("10.4.0.0", "fd04::")] == [2, 2]
    stop(agent)
    assert routes() == before


@pytest.mark.parametrize("kind", ["vlan id 7", "macvlan"])
def test_an_interface_on_top_gets_the_sender(host, kind):
    if run("ip", *f"link add link nic name top type {kind}".split(), status=None).returncode:
        pytest.skip(f"this kernel has no {kind}; `make test-full` runs this on Debian's")
    ip("link set top up", "address add 10.3.0.1/24 dev top")
    host.start("sender: fast")
    assert "congctl fast_" in route("10.3.0.0")


def test_routes_that_come_back_or_are_rewritten_get_the_sender_and_keep_their_latest(host):
    ip("route add 10.3.0.0/24 dev nic congctl reno")
    agent = host.start("sender: fast")
    ip("link set nic down")
    assert routes() == []
    host.raise_nic()
    ip("route add 10.3.0.0/24 dev nic")
    await_sender("10.9.0.0", "fd09::", "10.3.0.0")
    ip("route replace 10.9.0.0/24 dev nic congctl reno")
    await_sender("10.9.0.0")
    stop(agent)
    assert "congctl" not in route("10.3.0.0")
    assert "congctl reno" in route("10.9.0.0")


def test_a_multipath_route_waits_for_an_interface_that_is_down(host, second_link):
    ip("route add 10.4.0.0/24 nexthop via 10.2.0.3 nexthop via 10.9.0.3", "link set nic2 down")
    host.start("sender: fast")
    assert "congctl" not in route("10.4.0.0")
    assert not json.loads(quench("status", "--json").stdout)["devices"][1]["error"]
    ip("link set nic2 up", "address replace 10.2.0.1/24 dev nic2")
    await_sender("10.4.0.0")


@pytest.mark.parametrize(
    ("killed", "following"), [("fast", "fast"), ("fast", "cubic"), ("cubic", None)]
)
def test_the_agent_after_a_killed_one_puts_the_routes_back(host, killed, following):
    ip("route add 10.3.0.0/24 dev nic congctl reno")
    before = routes()
    host.start(f"sender: {killed}").stop()
    assert routes() != before
    host.leader.stop()
    agent = host.start(f"sender: {following}" if following else "")
    if following:
        assert f"congctl {following}" in route("10.3.0.0")
        stop(agent)
    assert routes() == before


def test_notes_from_another_boot_or_version_are_not_used(host):
    ip("route add 10.3.0.0/24 dev nic congctl reno")
    host.start("sender: cubic").stop()
    (notes,) = (host.folder / "state").rglob("*routes*")
    text, boot = notes.read_text(), Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    assert "\nfound reno 10.3.0.0/24 table 254 metric 0 tos 0\n" in text
    for old, new in [(boot, "0" * 36), ("quench routes 1", "quench routes 2")]:
        notes.write_text(text.replace(old, new))
        agent = host.agent()
        agent.printed("revision 1 is in force")
        stop(agent)
        assert "congctl cubic" in route("10.3.0.0")
    assert agent.printed("is ignored .it does not begin with `quench routes 1`")


def test_notes_of_format_1_put_a_route_back(host):
    ip("route add 10.3.0.0/24 dev nic congctl cubic")
    boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    place = f"{boot} {Path('/proc/self/ns/net').stat().st_ino}"
    text = (ROOT / "promises/state/agent-format-1.routes").read_text()
    (host.folder / "h1@nic.routes").write_text(text.replace("BOOT NAMESPACE", place))
    quench("agent", "clean", "--state", host.folder)
    assert "congctl reno" in route("10.3.0.0")
