"""The bilevel problem, the options for solving it, and a solution."""
