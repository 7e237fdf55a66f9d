"""Reading plant data files."""
