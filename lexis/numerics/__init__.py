"""Arrays in, arrays out. Nothing here knows pandas, formulas or follow-up."""
