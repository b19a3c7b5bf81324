"""The ways in: arrays, functions, and other libraries' operators and factors."""
