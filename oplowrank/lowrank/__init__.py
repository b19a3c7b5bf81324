"""Low-rank factorizations: the steps, a file each, and the functions that compose them."""
