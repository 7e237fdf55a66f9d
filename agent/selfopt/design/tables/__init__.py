"""Planning a table of simulator runs, and judging how far a study can trust it."""
