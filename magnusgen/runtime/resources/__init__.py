"""What a call may use: threads or an executor, BLAS, memory, and the terminal."""
