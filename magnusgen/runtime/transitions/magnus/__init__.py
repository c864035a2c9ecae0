"""The Magnus kernels for small systems, in which each lane crosses an interval of its own."""
