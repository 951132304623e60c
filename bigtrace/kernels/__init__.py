"""The numba kernels. They take plain arrays and do not check bounds."""
