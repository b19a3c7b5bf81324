"""Least squares. `driver` holds `lstsq` itself."""
