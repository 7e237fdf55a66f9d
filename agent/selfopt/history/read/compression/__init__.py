"""Tags that a historian stored by exception."""
