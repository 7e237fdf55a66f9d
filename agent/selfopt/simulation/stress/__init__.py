"""The agent beside fixed setpoints, under upsets and sensor faults."""
