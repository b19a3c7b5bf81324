"""Sums, products and blocks of operators, which are never multiplied out."""
