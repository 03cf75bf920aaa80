"""Changing persons' histories: intermediate events, measurements, and the names of states."""
