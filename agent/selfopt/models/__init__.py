"""A user's model of the plant, whatever its source."""
