"""From data to estimates: the existence check, the two engines, intervals and diagnostics."""
