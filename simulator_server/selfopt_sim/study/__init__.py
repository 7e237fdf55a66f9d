"""A user's own model as a plant, from the study file that it was designed with."""
