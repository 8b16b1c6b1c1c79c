"""Thin adapters around the solvers, with one status type and one dual sign.

A multiplier is always the rise of the minimised cost per unit rise of the right-hand side.
"""
