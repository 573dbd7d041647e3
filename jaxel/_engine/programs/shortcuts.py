"""Steps of a user's function that jaxel can do faster than XLA's CPU compiler does by itself."""

import jax
import jax.numpy as jnp

from jaxel._core.numerics import key_of, running_sums, standard_key

from .graph import Step, Value


def shortcut(step: Step, inputs: list[Value]) -> Value | None:
    """The step's result; None if there is no faster way to it. Random numbers keep their bits."""
    parameters = step.equation.params
    if step.name == "cumsum" and not parameters["reverse"] and inputs[0].dtype == jnp.float64:
        return running_sums(inputs[0], parameters["axis"])
    if not (step.name.startswith("random_") and step.inputs and str(step.kinds[0]) == "key<fry>[]"):
        return None
    key = key_of(jax.random.key_data(inputs[0]))
    if step.name == "random_split":
        return standard_key(jax.random.split(key, parameters["shape"]))
    if step.name == "random_fold_in" and not step.kinds[1].shape:
        return standard_key(jax.random.fold_in(key, inputs[1]))
    is_one_stream = parameters.get("num_streams", 1) == 1
    if step.name == "random_bits" and parameters["bit_width"] in (32, 64) and is_one_stream:
        return jax.random.bits(key, parameters["shape"], f"uint{parameters['bit_width']}")
    return None
