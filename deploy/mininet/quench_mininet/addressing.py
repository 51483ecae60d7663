"""The addresses that the `assignment_strategy` of a p4app.json gives to hosts."""

import re
from collections import defaultdict
from ipaddress import IPv4Address
from itertools import count

from mininet.util import natural

from .errors import QuenchError

STRATEGIES = ("l2", "mixed", "l3")


def assign_addresses(
    strategy: str, attached: dict[str, str], switches: list[str]
) -> dict[str, tuple[str, str]]:
    """Returns each host's IP address with its prefix, and its MAC address.

    `attached` has each host's switch. Switches are numbered from 1 in the order of their names. For
    host 5 on switch 2, `l2` gives 10.0.0.5/16, `mixed` 10.0.2.5/24, and `l3` 10.2.5.2/24.
    """
    switch_numbers = dict(zip(sorted(switches, key=natural), count(1)))
    assigned = {}
    for host, number in _number_hosts(attached, is_per_switch=strategy != "l2").items():
        switch = switch_numbers[attached[host]]
        offset, prefix, fits = {
            "l2": (number, 16, number < 0xFFFF),
            "mixed": (switch << 8 | number, 24, number < 254),
            "l3": (switch << 16 | number << 8 | 2, 24, number < 254 and switch < 254),
        }[strategy]
        if not fits:
            raise QuenchError(f"the strategy `{strategy}` has no address for {host}; renumber it")
        address = IPv4Address("10.0.0.0") + offset
        assigned[host] = (f"{address}/{prefix}", f"00:00:{address.packed.hex(':')}")
    return assigned


def _number_hosts(attached: dict[str, str], is_per_switch: bool) -> dict[str, int]:
    """A host with a name such as h5 has that number, and any other gets the lowest free one."""
    numbers = {host: int(host[1:]) for host in attached if re.fullmatch(r"h\d+", host)}
    scopes = {host: switch if is_per_switch else "" for host, switch in attached.items()}
    taken = defaultdict(set)
    for host, number in numbers.items():
        taken[scopes[host]].add(number)
    for host in (host for host in attached if host not in numbers):
        numbers[host] = next(number for number in count(1) if number not in taken[scopes[host]])
        taken[scopes[host]].add(numbers[host])
    return numbers
