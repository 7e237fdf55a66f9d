"""Which measurements to combine, with what H, and what that loses."""
