"""Threads, memory and the compiled kernels."""
