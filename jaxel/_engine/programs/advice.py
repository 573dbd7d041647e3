"""JAX's errors in tracing, in the words of someone who has written NumPy."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def explaining_tracing(what: str) -> Iterator[None]:
    try:
        yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"the {what} is traced by JAX, so write it with jax.numpy and jax.random in place of "
            "NumPy, and with jnp.where in place of branches and masks on the data "
            f"({type(error).__name__})"
        ) from None
