"""Noise, steady periods and scenarios in a history."""
