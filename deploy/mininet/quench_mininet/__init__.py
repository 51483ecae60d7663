"""Quench in Mininet: the same P4 program, controller and agents, on your own topology."""

from .errors import QuenchError, record_topo_origins
from .link import QuenchLink
from .net import QuenchNet
from .p4_topo import P4Topo
from .scenario import ScenarioTopo
from .switch import QuenchSwitch

__all__ = ["P4Topo", "QuenchError", "QuenchLink", "QuenchNet", "QuenchSwitch", "ScenarioTopo"]

record_topo_origins()
