"""The `oplowrank` command: a thin layer over the library and the catalogue."""
