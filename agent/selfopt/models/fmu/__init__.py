"""A Functional Mock-up Unit as a model: FMI 2 or 3 co-simulation, through FMPy."""
