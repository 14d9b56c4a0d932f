"""The kernels in Numba, one point in each lane of the processor's vector registers."""
