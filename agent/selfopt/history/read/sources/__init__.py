"""Turning each kind of file into blocks of cells."""
