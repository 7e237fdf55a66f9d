"""A table of simulator runs as a model."""
