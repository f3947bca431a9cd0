"""What our graphs need under JAX. Only a graph that is compiled for JAX imports this."""

from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from pytensor.graph import Apply
from pytensor.link.jax.dispatch import jax_funcify
from pytensor.scalar.math import Erfcx

from pymc_quantile.distributions.random_variable import ArrayOp


def _refuse_gradient(*_: Any) -> NoReturn:
    raise NotImplementedError(
        "The distributions of pymc_quantile have no gradient in `alpha` or `tau`, so a JAX sampler cannot move "
        "a variable on which they depend. Fix both, or leave out `nuts_sampler`, and PyMC will choose another step."
    )


@jax_funcify.register(ArrayOp)
def _call_from_jax(op: ArrayOp, node: Apply, **_: Any) -> Callable[..., jax.Array]:
    """JAX calls back to the kernel."""
    # A worker process converts a pickled graph without rewriting it. Unpickling this makes it import us first.
    node.tag.jax_form = _call_from_jax
    dtype = jax.dtypes.canonicalize_dtype(op.dtype)

    def on_host(*inputs: jax.Array) -> np.ndarray:
        return op.result(node, [np.asarray(value) for value in inputs]).astype(dtype, copy=False)

    @jax.custom_jvp
    def call(*inputs: jax.Array) -> jax.Array:
        result = jax.ShapeDtypeStruct(np.shape(inputs[0]), dtype)
        return jax.pure_callback(on_host, result, *inputs, vmap_method="sequential")

    call.defjvp(_refuse_gradient)
    return call


def _erfcx(x: jax.Array) -> jax.Array:
    """exp(x²) erfc(x), and before erfc underflows, its asymptotic series."""
    limit = 20.0 if jnp.result_type(x) == jnp.float64 else 8.0
    is_near = x < limit
    # Each branch gets a harmless value where it is not used, or its gradient would be NaN.
    near = jnp.where(is_near, x, 0.0)
    far = jnp.where(is_near, limit, x)
    series = 1.0
    for odd in range(15, 0, -2):
        series = 1 - odd / (2 * far**2) * series
    return jnp.where(is_near, jnp.exp(near**2) * jax.lax.erfc(near), series / (far * np.sqrt(np.pi)))


# `discretize` needs erfcx, for which PyTensor would ask for TensorFlow Probability until JAX 0.11.
if not hasattr(jax.scipy.special, "erfcx") or jax_funcify.dispatch(Erfcx).__name__ == "jax_funcify_from_tfp":
    jax_funcify.register(Erfcx, lambda op, **_: _erfcx)
