"""Conjugate gradients: plain, in blocks, on the normal equations, and on a compression."""
