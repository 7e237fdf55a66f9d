"""PI gains, from a dynamic model's responses or from a recorded step test."""
