"""A table of simulator runs as the model: the plan, the runs, and the surrogate through them."""
