"""Poisson, Cox and parametric models, their results and their tests.

A fit goes through `cohort` (which rows), `vocabulary` (the formula's factors), a layout (how rows
become blocks of arrays), and `estimation`; `fit` holds the result.
"""
