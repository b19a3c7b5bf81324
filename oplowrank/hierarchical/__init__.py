"""Hierarchical matrices: a folder for each format, and beside them what all formats share."""
