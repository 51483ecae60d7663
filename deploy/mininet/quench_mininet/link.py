"""A link whose ends take TCLink's options, with no qdisc on a switch's port."""

from contextlib import ExitStack
from typing import Any

from mininet.link import Intf, Link, TCIntf
from mininet.node import Node

from .cable import MAX_MTU, Cable, Plug
from .changes import Changes
from .errors import QuenchError, blame, current_origin
from .interfaces import disable_offloads, read_mtu, set_mtu
from .options import check_interface_options
from .shaping import OPTIONS, Shaping
from .switch import QuenchSwitch

MIN_MTU, DEFAULT_MTU = 68, 1500
MAX_INTERFACE_NAME_BYTES = 15


class QuenchIntf(Intf):
    """One end of a QuenchLink. Its options apply to the frames that it sends."""

    link: "QuenchLink"
    shaping = Shaping()
    # Whether Mininet has this end down. The kernel's interface stays up, for bmv2's sake.
    is_cut = False

    def config(self, **options: Any) -> Any:
        """As in a TCIntf, the options of shaping replace all the earlier ones if any is given."""
        if not self.link:
            with blame():
                raise QuenchError(f"the link of {self} has been deleted; add it again")
        shaping, mtu = self.shaping, read_mtu(self) if "mtu" in options else None
        with self.link.changes.change(undo=lambda: self._set(shaping, mtu)):
            new_shaping, new_mtu = Shaping.take_from(options), _take_mtu(options)
            check_interface_options(options, is_subclass=self._has_own_config())
            if self.link.ends():
                # Mininet's default would bring up a link that the user has taken down.
                options.setdefault("up", None)
            result = super().config(**options)
            self._set(new_shaping or shaping, new_mtu)
        return result

    def _has_own_config(self) -> bool:
        return any("config" in vars(it) for it in set(type(self).mro()) - {QuenchIntf, Intf})

    def _set(self, shaping: Shaping, mtu: int | None) -> None:
        self.shaping = shaping
        if mtu:
            set_mtu(self, mtu)
        self.link.update_cable()

    def cut(self, is_cut: bool) -> None:
        if is_cut != self.is_cut:
            self.is_cut = is_cut
            self.link.update_cable()

    def isUp(self, setUp: bool = False) -> bool:
        return bool(super().isUp(setUp)) and (setUp or not self.link.is_cut())

    def setMAC(self, macstr: str) -> Any:
        """A switch's interface takes its address without going down."""
        if not isinstance(self.node, QuenchSwitch):
            return super().setMAC(macstr)
        self.mac = macstr
        return self.ifconfig("hw", "ether", macstr)

    def rename(self, newname: str) -> Any:
        with self.link.changes.change():
            return super().rename(newname)

    def delete(self) -> None:
        """Deleting one end of a veth pair deletes the other, so this deletes the link."""
        if self.link:
            self.link.delete()


def _take_mtu(options: dict[str, Any]) -> int | None:
    if (mtu := options.pop("mtu", None)) is None:
        return None
    if not str(mtu).isdecimal() or not MIN_MTU <= int(mtu) <= MAX_MTU:
        raise QuenchError(f"`mtu` cannot be {mtu!r}; write a number from {MIN_MTU} to {MAX_MTU}")
    return int(mtu)


def _interface_class(asked: type | None) -> type:
    if asked in (None, Intf, TCIntf):
        return QuenchIntf
    if not isinstance(asked, type) or issubclass(asked, TCIntf):
        raise QuenchError(
            f"the interface class {getattr(asked, '__name__', asked)} would shape the link where "
            "the switch cannot see it; derive it from Intf, and give the link `bw` and `delay`"
        )
    return asked if issubclass(asked, QuenchIntf) else type(asked.__name__, (QuenchIntf, asked), {})


def _end_options(node: Node, far: Node, shared: dict[str, Any], own: dict[str, Any]) -> Any:
    """Returns the options of one end, whose `own` take the place of those of the whole link."""
    options = {name: value for name, value in shared.items() if value is not None}
    # The buffer of a link to a switch is the switch's queue.
    has_no_buffer = isinstance(far, QuenchSwitch) and not isinstance(node, QuenchSwitch)
    for names in OPTIONS:
        if own.keys() & names or ("buffer" in names and has_no_buffer):
            options = {name: value for name, value in options.items() if name not in names}
    return options | own


class QuenchLink(Link):
    """`rate` and `buffer` are those of the switch's queue, and `delay` is each way.

    TCLink's `bw` (in Mb/s), `max_queue_size` (in packets), `jitter` and `loss` (in percent) are
    read too, and so is `mtu`. `params1` and `params2` give any of these to one end.
    """

    intf1: Any = None
    intf2: Any = None

    def __init__(
        self,
        node1: Node,
        node2: Node,
        rate: str | None = None,
        buffer: str | None = None,
        delay: str | None = None,
        bw: float | None = None,
        max_queue_size: int | None = None,
        **params: Any,
    ):
        self.origin = current_origin()
        self.changes = Changes()
        # Whether the fabric leaves this link out, and whether a command has set an end down.
        self.is_detached = self.has_end_down = False
        self._names: tuple[str, ...] = ()
        self._plugs: list[Plug] = []
        self._cable: Cable | None = None
        params |= {"rate": rate, "buffer": buffer, "delay": delay}
        params |= {"bw": bw, "max_queue_size": max_queue_size}
        # Mininet's slower way to make a veth pair gives the same pair.
        params.pop("fast", None)
        ends = {end: _take_end(params, end) for end in "12"}
        interface = params.pop("intf", None)
        arguments: dict[str, Any] = {}
        with blame(self.origin), ExitStack() as on_failure:
            for end, node, far in (("1", node1, node2), ("2", node2, node1)):
                given = ends[end]
                options = _end_options(node, far, params, given["params"] or {})
                port = next(
                    it
                    for it in (given["port"], options.pop("port", None), node.newPort())
                    if it is not None
                )
                name = given["intfName"] or self.intfName(node, port)
                _check_is_free(node, port, name, f"intfName{end}")
                arguments |= {f"port{end}": port, f"intfName{end}": name, f"params{end}": options}
                arguments[f"addr{end}"] = options.pop("mac", given["addr"])
                arguments[f"cls{end}"] = _interface_class(given["cls"] or interface)
            on_failure.callback(self._remove, [node1, node2])
            super().__init__(node1, node2, **arguments)
            for intf in self.ends():
                disable_offloads(intf)
            self._cable = Cable(str(self), (self._plugs[0], self._plugs[1]))
            self.update_cable()
            on_failure.pop_all()

    def makeIntfPair(
        self, name1: str, name2: str, addr1: str, addr2: str, node1: Node, node2: Node, **_: Any
    ) -> None:
        self._names = (name1, name2)
        for name, mac, node in ((name1, addr1, node1), (name2, addr2, node2)):
            spare = node.take_spare(name, DEFAULT_MTU) if isinstance(node, QuenchSwitch) else None
            self._plugs.append(spare or Plug(node, name, mac))

    def ends(self) -> list[QuenchIntf]:
        """Returns both interfaces, or none once the link has been deleted."""
        return [self.intf1, self.intf2] if self.intf2 else []

    def far_end(self, intf: QuenchIntf) -> QuenchIntf:
        return self.ends()[intf is self.intf1]

    def is_cut(self) -> bool:
        return any(intf.is_cut for intf in self.ends())

    def set_up(self, is_up: bool) -> None:
        """Takes the carrier from both ends or gives it back, as a cable does.

        Neither interface goes down. bmv2 would stop, and a host would lose its routes.
        """
        with self.changes.change():
            ports = [intf for intf in self.ends() if isinstance(intf.node, QuenchSwitch)]
            for intf in ports or self.ends():
                intf.cut(not is_up)
            if is_up:
                for intf in self.ends():
                    intf.ifconfig("up")

    def set_attached(self, is_attached: bool) -> None:
        """Adds the link to the fabric or takes it out. It carries frames only while it is in."""
        was_detached = self.is_detached
        with self.changes.change(undo=lambda: setattr(self, "is_detached", was_detached)):
            self.is_detached = not is_attached
            if is_attached:
                self.update_cable()
        self.update_cable()

    def update_cable(self) -> None:
        if self._cable:
            self._cable.impair([intf.shaping.impairment for intf in self.ends()])
            self._cable.set_connected(not (self.is_cut() or self.is_detached or self.has_end_down))

    def delete(self) -> None:
        """Takes the link out of the fabric first, so that traffic has left it when it goes."""
        if not self.ends():
            return
        self.set_attached(False)
        with self.changes.change():
            self._names = (self.intf1.name, self.intf2.name)
            self._remove([intf.node for intf in self.ends()])

    def _remove(self, nodes: list[Node]) -> None:
        kept = [
            plug
            for plug, node, name in zip(self._plugs, nodes, self._names, strict=False)
            if isinstance(node, QuenchSwitch) and node.keep_spare(name, plug)
        ]
        if self._cable:
            self._cable.unplug(kept)
        for plug in (plug for plug in self._plugs if plug not in kept):
            plug.remove()
        for intf in {it for node in nodes for it in node.intfList() if it.link is self}:
            intf.node.delIntf(intf)
            intf.link = None
        self.intf1 = self.intf2 = self._cable = None


def _take_end(params: dict[str, Any], end: str) -> dict[str, Any]:
    names = ("port", "intfName", "addr", "cls", "params")
    return {name: params.pop(name + end, None) for name in names}


def _check_is_free(node: Node, port: int, name: str, name_option: str) -> None:
    if port in node.intfs:
        user = node.intfs[port].link or node.intfs[port]
        raise QuenchError(f"port {port} of {node} is already used by {user}; choose another port")
    if name in node.nameToIntf:
        raise QuenchError(f"{node} already has an interface {name}; change `{name_option}`")
    if len(name.encode()) > MAX_INTERFACE_NAME_BYTES:
        raise QuenchError(
            f"the interface name {name} is over Linux's {MAX_INTERFACE_NAME_BYTES} characters; "
            f"shorten the name of {node}, or give the link an `{name_option}`"
        )
