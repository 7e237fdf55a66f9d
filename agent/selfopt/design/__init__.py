"""Offline mathematics: a model in, a design and its report out."""
