"""Files: matrices that others wrote, and results of our own."""
