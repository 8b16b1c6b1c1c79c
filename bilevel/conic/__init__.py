"""A convex Pyomo model as matrices, which know nothing of power systems."""
