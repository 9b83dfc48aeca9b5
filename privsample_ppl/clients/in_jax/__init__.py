"""NumPyro distributions and JAX functions, made ready for compiled code."""
