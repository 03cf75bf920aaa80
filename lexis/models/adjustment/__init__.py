"""Curves that are averaged over a cohort, or taken at its means."""
