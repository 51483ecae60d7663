"""Decides which of Mininet's classes and options apply under Quench, and names those that don't."""

import inspect
from functools import partial
from pathlib import Path
from typing import Any

from mininet.node import CPULimitedHost, Host, Node

from .errors import QuenchError, Warnings, current_origin

INTERFACE_OPTIONS = {"mac", "ip", "ifconfig", "up"}
NODE_OPTIONS = {"inNamespace", "privateDirs", "waitExited"}
HOST_OPTIONS = NODE_OPTIONS | {"mac", "ip", "defaultRoute", "lo"}
SWITCH_OPTIONS = NODE_OPTIONS | {"target", "dpid", "isSwitch", "batch"}
CPU_OPTIONS = {"cpu", "cores", "sched", "period_us"}
# These choose between qdiscs, and every choice gives the link the same rate.
SHAPER_OPTIONS = ("use_htb", "use_tbf", "use_hfsc")
OFFLOADS = "offloads stay off, because a software switch needs whole frames; remove it"
MARKING = "the switch marks packets by the policy; remove it, and give a profile `ecn`"
# A false value of these options asks for nothing, so only a true one is refused.
UNSUPPORTED_INTERFACE_OPTIONS = {
    "enable_ecn": MARKING,
    "enable_red": MARKING,
    "gro": OFFLOADS,
    "txo": OFFLOADS,
    "rxo": OFFLOADS,
    "speedup": "give the switch's end its own `bw`, in `params1` or `params2`",
    "latency_ms": "give the link a `buffer`, such as '10 ms'",
}
OPENFLOW = "Quench runs its own controller, and its switches speak P4Runtime and not OpenFlow"


def unwrap(constructor: Any) -> tuple[Any, dict[str, Any]]:
    """Returns the class and the preset options inside a `partial`, or inside Mininet's `custom`."""
    if isinstance(constructor, partial) and not constructor.args:
        inner, preset = constructor.func, constructor.keywords
    elif getattr(constructor, "__qualname__", "") == "custom.<locals>.customized":
        captured = inspect.getclosurevars(constructor).nonlocals
        inner, preset = captured["cls"], captured["params"]
    else:
        return constructor, {}
    kind, inner_preset = unwrap(inner)
    return kind, inner_preset | preset


def quoted(names: Any) -> str:
    return ", ".join(f"`{name}`" for name in sorted(names))


def check_network_options(options: dict[str, Any]) -> None:
    if options.get("controller"):
        raise QuenchError(f"`controller` is not supported: {OPENFLOW}; remove it")
    if options.get("listenPort"):
        raise QuenchError(f"`listenPort` is not supported: {OPENFLOW}; remove it")
    if options.get("inNamespace"):
        raise QuenchError("each switch has a namespace already; remove `inNamespace`")


def check_interface_options(options: dict[str, Any], is_subclass: bool) -> None:
    """Refuses what one end of a link cannot do. A user's subclass may have options of its own."""
    if not options.pop("disable_gro", True):
        raise QuenchError(f"the link option `disable_gro=False` is not supported: {OFFLOADS}")
    for name, fix in UNSUPPORTED_INTERFACE_OPTIONS.items():
        if options.pop(name, None):
            raise QuenchError(f"the link option `{name}` is not supported: {fix}")
    unknown = options.keys() - INTERFACE_OPTIONS - set(SHAPER_OPTIONS)
    if unknown and not is_subclass:
        raise QuenchError(
            f"a link has no option {quoted(unknown)}; its options include bw, rate, delay, jitter, "
            "loss, max_queue_size, buffer and mtu"
        )


def check_host_options(kind: Any, options: dict[str, Any], warnings: Warnings) -> None:
    is_limited = isinstance(kind, type) and issubclass(kind, CPULimitedHost)
    if is_limited and not Path("/sys/fs/cgroup/cpuacct").exists():
        raise QuenchError(
            "CPULimitedHost needs version 1 of cgroups, which this machine does not have; use Host"
        )
    if kind not in (Host, Node):
        return
    if limits := options.keys() & CPU_OPTIONS:
        raise QuenchError(f"only a CPULimitedHost has {quoted(limits)}; remove that")
    if unknown := options.keys() - HOST_OPTIONS:
        warnings.add(f"a host's {quoted(unknown)} has no effect", current_origin())
