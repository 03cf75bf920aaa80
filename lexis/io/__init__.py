"""Reading the files that cohorts arrive in."""

from lexis.io.reading import read

__all__ = ["read"]
