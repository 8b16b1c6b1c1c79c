"""Many solves at once: sweeps, and the studies and tables of the book."""
