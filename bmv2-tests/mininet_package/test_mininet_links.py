"""Each option of a link has the effect that TCLink gives it, at the start and later."""

import statistics
import threading

import pytest

from harness import wait_for
from harness.mininet import (
    LeafSpine,
    Star,
    fabric,
    iperf,
    ping,
    reaches,
    received_mbps,
    round_trips,
    started,
    status,
)
from quench_mininet import QuenchError


def queue_of(net, port):
    return next(it["queue"] for it in status(net)["ports"] if port in it["ports"])


def test_each_end_has_its_own_options_and_a_running_link_can_change():
    down, up = {"bw": 10, "delay": "10ms"}, {"rate": "15mbit", "delay": "30ms"}
    with started(Star({"delay": "0", "loss": 0, "jitter": "0ms"}, params1=down, params2=up)) as net:
        h1, h2, h3, s1 = net.get("h1", "h2", "h3", "s1")
        assert queue_of(net, 3) == "200 pkt at 10 Mb/s"
        assert "rate 15Mbit" in h3.cmd("tc qdisc show dev h3-eth0")
        assert 40 <= ping(h1, h3.IP())[1] < 50
        assert ping(h1, h2.IP())[1] < 10

        # A timer is the usual way to change a link, and its thread ends at once.
        options = {"bw": 5, "delay": "20ms", "max_queue_size": 50}
        (timer := threading.Timer(0, s1.intf("s1-eth2").config, kwargs=options)).start()
        timer.join()
        assert queue_of(net, 2) == "50 pkt at 5 Mb/s"
        assert 20 <= ping(h1, h2.IP())[1] < 30

        # As in Mininet, the new options replace all the old ones.
        s1.intf("s1-eth2").config(bw=7)
        assert queue_of(net, 2) == "200 pkt at 7 Mb/s"
        assert ping(h1, h2.IP())[1] < 10


@pytest.mark.full
def test_a_changed_rate_holds_traffic_in_its_own_direction(target):
    with started(Star(), target) as net:
        net["s1"].intf("s1-eth3").config(bw=10)
        net["h2"].intf().config(bw=5)
        # 1448 of a frame's 1514 bytes are payload.
        for sender, receiver, rate in (("h1", "h3", 10), ("h3", "h1", 20), ("h2", "h1", 5)):
            flags = ["--udp", "--length", 1448, "--bitrate", f"{1.2 * rate}M", "--time", 3]
            with iperf(net[sender], net[receiver], *flags) as client:
                assert received_mbps(client) == pytest.approx(rate * 1448 / 1514, rel=0.1)


@pytest.mark.full
def test_loss_and_jitter_apply_to_each_frame(target):
    with started(Star(loss=10), target, autoStaticArp=True) as net:
        h1, h2, h3 = net.get("h1", "h2", "h3")
        # A ping crosses the link twice, so 81% return. The standard deviation is 12.4 pings.
        assert abs(len(round_trips(h1, h3, 1000)) - 810) < 55
        assert len(round_trips(h1, h2, 100)) == 100

        h3.intf().config(delay="20ms", jitter="10ms")
        net["s1"].intf("s1-eth3").config(loss=0)
        times = round_trips(h1, h3, 400)
        assert len(times) == 400
        assert min(times) >= 10
        assert statistics.quantiles(times) == pytest.approx([15, 20, 25], abs=3)


@pytest.mark.full
def test_a_jumbo_mtu_carries_jumbo_frames(target):
    whole = ["-M", "do", "-s", "8972"]
    with started(Star({"mtu": 9000}), target) as net:
        assert fabric(net)["packet_size"] == "9000 B"
        assert len(round_trips(net["h1"], net["h3"], 3, *whole)) == 3

    with started(Star(), target) as net:
        with pytest.raises(QuenchError, match="1500 on s1-eth1 would lose the packets of 9000 B"):
            net["h1"].intf().config(mtu=9000)
        assert "mtu 1500" in net["h1"].cmd("ip link show h1-eth0")
        for intf in (intf for link in net.links for intf in (link.intf1, link.intf2)):
            intf.config(mtu=9000)
        assert len(round_trips(net["h1"], net["h3"], 3, *whole)) == 3


def test_a_link_that_is_down_stops_nothing_else_and_returns_whole(target):
    with started(Star(), target, forwarding="routed") as net:
        h1, h2, h3, s1 = net.get("h1", "h2", "h3", "s1")
        process, routes = s1.daemon.pid, h3.cmd("ip route")
        assert "congctl cubic" in routes
        for set_state in (
            lambda state: net.configLinkStatus("s1", "h3", state),
            lambda state: s1.cmd(f"ifconfig s1-eth3 {state}"),
            lambda state: h3.cmd(f"ip link set h3-eth0 {state}"),
        ):
            set_state("down")
            assert "NO-CARRIER" in s1.cmd("ip link show s1-eth3")
            assert (reaches(h1, h2), reaches(h3, h1)) == (True, False)
            set_state("up")
            wait_for(lambda: h3.cmd("ip route") == routes, "the carrier")
            assert len(round_trips(h1, h3, 3)) == 3
        assert s1.daemon.pid == process


@pytest.mark.full
def test_a_bridged_host_keeps_cubic_when_its_routes_are_made_anew():
    with started(Star()) as net:
        for command in ("ifconfig h1-eth0 down; ifconfig h1-eth0 up", "ifconfig h1-eth0 10.0.0.9"):
            net["h1"].cmd(command)
            assert "congctl cubic" in net["h1"].cmd("ip route get 10.0.0.2")


@pytest.mark.full
def test_a_port_that_a_command_sets_down_behind_mininets_back_stops_no_switch(target):
    with started(Star(), target) as net:
        h1, h2, h3, s1 = net.get("h1", "h2", "h3", "s1")
        s1.cmd("true; ip link set s1-eth3 down")
        assert (reaches(h1, h2), reaches(h3, h1)) == (True, False)
        s1.cmd("true; ip link set s1-eth3 up")
        wait_for(lambda: reaches(h1, h3), "the link")
        s1.cmd("ip link set s1-eth3 down; ip link set s1-eth3 up")
        assert reaches(h1, h2)


@pytest.mark.full
@pytest.mark.parametrize("forwarding", ["bridged", "routed"])
def test_an_uplink_that_is_down_stops_neither_of_its_switches(target, forwarding):
    with started(LeafSpine(), target, forwarding=forwarding) as net:
        for spine in ("s1", "s2"):
            net.configLinkStatus("s3", spine, "down")
            assert len(round_trips(net["h1"], net["h2"], 5)) == 5
            net.configLinkStatus("s3", spine, "up")
            wait_for(lambda: net.pingAll(timeout="1") == 0, "every path")
