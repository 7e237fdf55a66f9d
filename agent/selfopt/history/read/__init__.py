"""From a plant data file to a series for each tag."""
