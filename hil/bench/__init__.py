"""What a test procedure knows of a bench: a signal source and C37.118 streams."""
