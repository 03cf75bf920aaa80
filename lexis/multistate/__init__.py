"""Multistate models: from a fit for each transition to probabilities, times and histories."""

from lexis.multistate.model import Multistate
from lexis.multistate.special_cases import cumulative_incidence, life_expectancy

__all__ = ["Multistate", "cumulative_incidence", "life_expectancy"]
