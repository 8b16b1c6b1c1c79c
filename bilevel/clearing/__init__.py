"""Solve markets with fixed draws, on one core or many, and explain a failure."""
