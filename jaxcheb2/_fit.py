"""Pickles of a fit's report may look for its class under this module's name."""

from ._fitting import FitReport

__all__ = ["FitReport"]
