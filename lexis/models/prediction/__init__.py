"""Rates, contrasts and curves for profiles, each with its gradient."""
