"""Compilation: a cached JIT, wide integer vectors and static dispatch for kernels."""
