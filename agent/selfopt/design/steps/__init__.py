"""Tuning from a recorded step test: the record, the responses fitted to it, and the new gains."""
