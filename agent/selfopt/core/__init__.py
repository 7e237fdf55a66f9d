"""What the design tools and the agent must agree on. It needs only numpy and pydantic."""
