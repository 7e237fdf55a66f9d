"""The agent against a simulated plant: in process, and the demo over OPC UA."""
