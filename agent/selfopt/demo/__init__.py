"""The worked examples, and the demo that runs one over OPC UA."""
