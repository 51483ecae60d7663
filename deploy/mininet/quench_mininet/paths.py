"""Examines the paths between the switches of a fabric file."""

from collections import Counter
from typing import Any


def _trunks(fabric: dict[str, Any]) -> dict[str, list[str]]:
    """Returns the switch at the far end of each of a switch's links to other switches."""
    hosts = {host["name"] for host in fabric["hosts"]}
    return {
        switch["name"]: [
            port["peer"].rsplit(":", 1)[0]
            for port in switch["ports"]
            if "peer" in port and port["peer"] not in hosts
        ]
        for switch in fabric["switches"]
    }


def count_shortest_paths(fabric: dict[str, Any]) -> dict[tuple[str, str], int]:
    """Counts the paths with the fewest hops between each two switches that have hosts."""
    trunks = _trunks(fabric)
    counts: dict[tuple[str, str], int] = {}
    leaves = [
        switch["name"]
        for switch in fabric["switches"]
        if sum("peer" in port for port in switch["ports"]) > len(trunks[switch["name"]])
    ]
    for at, start in enumerate(leaves):
        paths, frontier = Counter([start]), Counter([start])
        while frontier:
            reached: Counter[str] = Counter()
            for switch, ways in frontier.items():
                for far in (far for far in trunks[switch] if far not in paths):
                    reached[far] += ways
            paths += reached
            frontier = reached
        counts |= {(start, end): paths[end] for end in leaves[at + 1 :]}
    return counts
