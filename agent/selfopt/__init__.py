"""Self-optimizing control and ISOPE, from a plant model to a running DCS."""
