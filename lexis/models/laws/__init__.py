"""The parametric laws: their terms, their hazards, and Makeham's boundary."""
