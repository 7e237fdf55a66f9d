"""Control laws, guards and modes: pure functions with no I/O and no clock."""
