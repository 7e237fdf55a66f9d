"""Active-constraint regions: mapping them, and a design that moves between them."""
