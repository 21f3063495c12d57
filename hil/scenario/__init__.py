"""Scenario files, and the grid and PMUs that they describe."""

from hil.scenario.files import load_scenario, make_scenario
from hil.scenario.model import Scenario

__all__ = ["Scenario", "load_scenario", "make_scenario"]
