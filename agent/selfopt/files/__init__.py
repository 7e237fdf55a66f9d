"""What the parts share about users' files: reading, writing and the design schema."""
