"""Quench in Mininet: the same P4 program, controller and agents, on your own topology."""

from .daemon import QuenchError
from .link import QuenchLink
from .net import QuenchNet
from .scenario import ScenarioTopo
from .switch import QuenchSwitch

__all__ = ["QuenchError", "QuenchLink", "QuenchNet", "QuenchSwitch", "ScenarioTopo"]
