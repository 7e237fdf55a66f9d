"""Simulated plants behind a simulated DCS. Shares no code with the agent."""
