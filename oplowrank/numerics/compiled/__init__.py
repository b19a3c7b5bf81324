"""The compiled kernels of the extra `fast`. Each is a faster twin of some lines of NumPy elsewhere.

They are plain Python functions, which `jit` hands to Numba at their first call. Numba renews its
cache only when a kernel's own file changes, so a kernel calls no function of another file.
"""
