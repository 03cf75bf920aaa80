"""Follow-up on several timescales: the `Lexis` object and what is done to it. Knows no model."""
