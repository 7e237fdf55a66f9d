"""Optima, gains and steady states of a study, and where they are computed."""
