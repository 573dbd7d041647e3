"""The numerical core, in pure JAX: the dual solver, sums, linear algebra and searches."""
