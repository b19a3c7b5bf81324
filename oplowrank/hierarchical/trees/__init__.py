"""What hierarchical formats share: the tree, its ordering, and stacks of small matrices."""
