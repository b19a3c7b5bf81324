"""HSS matrices: the tree, the matrix, and one file for each phase."""
