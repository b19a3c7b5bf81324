"""Solvers of linear systems, one to a file."""
