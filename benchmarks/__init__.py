"""Benchmarks and the calibration study. They are run from the clone, and are not installed."""
