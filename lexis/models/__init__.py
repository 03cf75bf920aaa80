"""Poisson, Cox and parametric models, their results and their tests.

Each of the three entry points takes its rows through `inputs` and `engine`, and returns one of the
`results`, whose methods are served by `prediction`, `adjustment` and `checks`.
"""
