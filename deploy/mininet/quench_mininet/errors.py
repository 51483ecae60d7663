"""Errors and warnings, each with the line of the user's own file that caused it."""

import inspect
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import mininet.log
from mininet.topo import Topo

PACKAGE = Path(__file__).parent
LIBRARIES = (PACKAGE, Path(mininet.log.__file__).parent, Path(sysconfig.get_path("stdlib")))

_origin: ContextVar[str] = ContextVar("origin", default="")
# For each topology, this has the origin of each node by name, and of each link by its two ends.
_topo_origins: WeakKeyDictionary[Topo, dict[object, str]] = WeakKeyDictionary()


class QuenchError(Exception):
    """An error that the user can correct. The message says how."""

    def __init__(self, message: str, bad_input: bool = True):
        super().__init__(message)
        self.status = 2 if bad_input else 1
        self.origin = ""

    def __str__(self) -> str:
        return located(self.origin, super().__str__())


def located(origin: str, message: str) -> str:
    return f"{origin}: {message}" if origin else message


def current_origin() -> str:
    """Returns FILE:LINE of the user's call, or "" if it was typed at the prompt."""
    if origin := _origin.get():
        return origin
    frame = inspect.currentframe()
    while frame:
        file = Path(frame.f_code.co_filename)
        if file.name == "<string>" or file == PACKAGE / "prompt.py":
            break
        if file.parent not in LIBRARIES:
            return f"{file}:{frame.f_lineno}"
        frame = frame.f_back
    return ""


@contextmanager
def blame(origin: str = "") -> Iterator[None]:
    """Attributes the errors and warnings of a block to `origin`, or else to the user's call."""
    token = _origin.set(origin or current_origin())
    try:
        yield
    except QuenchError as error:
        if error.status == 2:
            error.origin = error.origin or _origin.get()
        raise
    finally:
        _origin.reset(token)


def warn(message: str) -> None:
    mininet.log.warn(f"*** {message}\n")


class Warnings:
    """Prints each warning once, however many nodes, links or changes give rise to it."""

    def __init__(self) -> None:
        self._given: set[str] = set()

    def add(self, message: str, origin: str = "") -> None:
        if message not in self._given:
            self._given.add(message)
            warn(located(origin, message))


def origin_in(topo: Topo | None, key: object) -> str:
    """Returns where a node's name, or a link's (node1, port1, node2, port2), entered `topo`."""
    return _topo_origins.get(topo, {}).get(key, "") if topo else ""


def record_topo_origins() -> None:
    """Makes every Topo remember which line added each node and link.

    A Topo only stores its arguments. A fault in them shows when the network is built, by which time
    the user's line is not on the stack.
    """
    add_node, add_link = Topo.addNode, Topo.addLink

    def addNode(self: Topo, name: str, **options: Any) -> Any:
        _topo_origins.setdefault(self, {})[name] = current_origin()
        return add_node(self, name, **options)

    def addLink(self: Topo, node1: str, node2: str, *args: Any, **options: Any) -> Any:
        key = add_link(self, node1, node2, *args, **options)
        link = self.linkInfo(node1, node2, key)
        ends = (node1, link["port1"], node2, link["port2"])
        _topo_origins.setdefault(self, {})[ends] = current_origin()
        return key

    Topo.addNode, Topo.addLink = addNode, addLink
