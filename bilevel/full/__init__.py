"""The full engine, which hands the whole single-level model to a solver."""
