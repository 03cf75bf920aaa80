"""Formulas: the only place that imports patsy.

`parsing` reads the text, `learning` fixes knots and other constants from the data, `factors` gives
categorical variables their levels, and `design` makes the columns.
"""
