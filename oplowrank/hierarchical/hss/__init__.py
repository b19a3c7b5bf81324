"""Hierarchically semiseparable matrices, with a file for each phase."""
