"""What a journal says of the agent's worth: how long it served, and what it saved."""
