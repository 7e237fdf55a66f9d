"""The agent against a simulated plant, in one process."""
