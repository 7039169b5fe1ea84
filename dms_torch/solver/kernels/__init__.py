"""Fused kernels for the ℓ1 penalty: Numba on the CPU, Triton on CUDA."""
