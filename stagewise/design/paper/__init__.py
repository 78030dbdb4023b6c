"""The paper's solver, for two-parameter curves: a complete class, then closed forms within it."""
