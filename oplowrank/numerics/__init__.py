"""Work on arrays, with no operator: dense kernels, orthonormalizing, threads and memory."""
