"""The CPU: NumPy arrays, Numba loops and SciPy's FFT."""
