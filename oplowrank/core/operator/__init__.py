"""The operator class, and the wrappers that count, flip or restrict one."""
