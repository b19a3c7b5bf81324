"""What `solve` decides: the method, the preconditioner, and when an answer is good enough."""
