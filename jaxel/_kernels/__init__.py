"""Pure JAX numerics on one sample. Time is the last axis; the dtype follows the input."""
