"""One stage for several groups: which group, which dose, and how many."""
