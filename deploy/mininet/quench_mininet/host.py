"""Makes a Mininet host send as a lab's host does."""

from mininet.node import Node

from .daemon import disable_offloads, run

BITS_PER_SECOND = {"b/s": 1, "kb/s": 10**3, "Mb/s": 10**6, "Gb/s": 10**9, "Tb/s": 10**12}
# A switch has no IP address, so these link-local addresses stand for it as a gateway.
GATEWAYS = {"-4": "169.254.0.1", "-6": "fe80::1"}


def _families(addresses: list[str]) -> set[str]:
    return {"-6" if ":" in address else "-4" for address in addresses}


def shape(host: Node, rate: str | None) -> None:
    """Limits the host's link to `rate`, which is written as `quench` prints a rate."""
    interface = host.defaultIntf().name
    disable_offloads(host, interface)
    if rate is None:
        return
    number, unit = rate.split()
    bits = round(float(number) * BITS_PER_SECOND[unit])
    frame = int(run(host, "ip", "-oneline", "link", "show", "dev", interface).split()[4]) + 14
    bucket = ["rate", f"{bits}bit", "burst", str(frame + 8 + bits // 32_000), "limit", "4mb"]
    run(host, "tc", "qdisc", "add", "dev", interface, "root", "handle", "1:", "tbf", *bucket)
    # As in the lab, a GSO packet lasts at most 50 us. Longer bursts make DCTCP unfair.
    segments = min(max(bits // (20_000 * 8 * frame), 1), 65535)
    run(host, "ip", "link", "set", "dev", interface, "gso_max_segs", str(segments))


def route_on_link(host: Node, addresses: list[str]) -> None:
    """Routes every address on-link, for a bridged fabric whose hosts are in any subnets."""
    for family in _families(addresses):
        run(host, "ip", family, "route", "replace", "default", "dev", host.defaultIntf().name)


def route_through(host: Node, addresses: list[str], switch_mac: str) -> None:
    """Routes everything through the switch, as no other host of a routed fabric is on-link."""
    device = ["dev", host.defaultIntf().name]
    for family in _families(addresses):
        ip, gateway = ["ip", family], GATEWAYS[family]
        run(host, *ip, "route", "flush", *device)
        run(host, *ip, "neigh", "replace", gateway, "lladdr", switch_mac, *device)
        onlink = ["onlink"] if family == "-4" else []
        run(host, *ip, "route", "replace", "default", "via", gateway, *device, *onlink)


def default_to_cubic(host: Node, addresses: list[str]) -> None:
    """Makes TCP use CUBIC unless the policy has a sender, as the machine's default may be BBR."""
    device = ["dev", host.defaultIntf().name]
    for family in _families(addresses):
        for route in run(host, "ip", family, "route", "show", *device).splitlines():
            words = [word for word in route.split() if word != "linkdown"]
            if "congctl" not in words and not route.startswith("fe80:"):
                run(host, "ip", family, "route", "change", *words, *device, "congctl", "cubic")
