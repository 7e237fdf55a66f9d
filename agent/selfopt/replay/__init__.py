"""What the agent would have done on recorded data: a historian export or a journal."""
