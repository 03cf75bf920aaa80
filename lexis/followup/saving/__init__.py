"""Follow-up to and from Parquet."""
