"""What compiled kernels are written in: one point in each lane of the processor's vector registers.

Every module here imports Numba, so only modules that `compiling.select` loads may import them.
"""
