"""The operator framework, and the numerical and threading tools that the algorithms share."""
