"""Grids by name or file: their buses, forecast, power flow and linear model."""

from hil.grids.grid import Grid
from hil.grids.loading import load_grid
from hil.grids.power_flow import PowerFlow

__all__ = ["Grid", "PowerFlow", "load_grid"]
