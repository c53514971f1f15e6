"""Conversion and checking of what users pass in."""

import contextlib
import numbers
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from gamejax.core.function import as_function


def concrete(value: Any) -> np.ndarray | None:
    """The value as a NumPy array, or `None` under a transformation, where it cannot be read."""
    return None if is_traced(value) else np.asarray(value)


def is_traced(tree: Any) -> bool:
    """Whether any leaf belongs to a transformation such as `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


@contextlib.contextmanager
def needs_jax(name: str) -> Iterator[None]:
    """Around a call of the user's function `name`, turn JAX's errors of tracing into advice."""
    try:
        yield
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            f"{name} must be written with jax.numpy: use jnp in place of np and math, and jnp.where, "
            "jnp.minimum and jnp.maximum in place of if, min and max. The line is in the traceback above."
        ) from error


def float_dtype(*trees: Any) -> np.dtype:
    """The widest float type among the arrays in `trees`; JAX's default if there is none."""
    dtypes = {
        leaf.dtype
        for leaf in jax.tree.leaves(trees)
        if hasattr(leaf, "dtype") and not getattr(leaf, "weak_type", False)
    }
    sizes = [dtype.itemsize for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating)]
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64 if max(sizes, default=8) >= 8 else np.float32))


def as_float_array(value: Any, name: str, dtype: Any = None) -> Array:
    """Numbers, lists and arrays, integer ones too, as a float array; `name` is for errors."""
    values = as_floats(value, name, float_dtype(value) if dtype is None else dtype)
    if isinstance(values, jax.Array):
        return values
    # Left concrete inside a user's jit, so that checks on the value still raise there.
    with jax.ensure_compile_time_eval():
        return jax.device_put(values)


def as_floats(value: Any, name: str, dtype: Any) -> Array | np.ndarray:
    """`as_float_array`, except that values on the host stay there, where they are quick to check."""
    if isinstance(value, jax.Array) and value.dtype == dtype and not value.weak_type:
        return value
    try:
        known = concrete(value)
        if known is None:
            return jnp.asarray(value, dtype)
        if known.dtype.kind not in "biuf" and not jnp.issubdtype(known.dtype, jnp.floating):
            raise ValueError
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must be a real number or a rectangular array of them, but it is {value!r:.80}."
        ) from None
    return known.astype(jax.dtypes.canonicalize_dtype(dtype))


def as_params(params: Any, dtype: Any = None) -> Any:
    """A pytree of parameters with its floats and its lists of numbers turned into arrays.

    Integer arrays stay integer, since they may be indices. A lone Python integer, a boolean or
    a string stays as it is, since it may set a shape or choose a branch.
    """
    dtype = float_dtype(params) if dtype is None else dtype

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, list):
            leaf = jnp.asarray(leaf) if concrete(leaf) is None else np.asarray(leaf)
        elif type(leaf).__module__.startswith("pandas"):
            leaf = leaf.to_numpy()
        if isinstance(leaf, float) or (hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)):
            return as_float_array(leaf, "params", dtype)
        if isinstance(leaf, (np.ndarray, np.generic)) and leaf.dtype.kind in "biu":
            return jnp.asarray(leaf)
        return as_function(leaf, "params") if callable(leaf) else leaf

    return jax.tree.map(convert, params, is_leaf=lambda node: _list_shape(node) not in (None, ()))


def as_count(value: Any, name: str, minimum: int = 1) -> int:
    """A whole number of at least `minimum`, which sets a shape and so cannot be traced."""
    known = concrete(value)
    if known is None:
        raise TypeError(f"{name} sets the size of arrays, so it cannot vary under jit or vmap. Loop over it.")
    if known.shape or known.dtype.kind not in "iuf" or not float(known).is_integer() or known < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, but it is {value!r}.")
    return int(known)


def require(holds: Any, value: Any, name: str, wanted: str) -> None:
    """Raise "`name` must be `wanted`" unless `holds(value)` everywhere. Traced values pass."""
    known = concrete(value)
    if known is not None and not np.all(holds(known)):
        raise ValueError(f"{name} must be {wanted}, but it is {np.array2string(known, threshold=12)}.")


def per_player(count: Any, count_name: str, default: int, **values: Any) -> tuple[int, dict[str, Array]]:
    """The number of players, and each value as a number for all or a vector with one for each.

    The number is `count` if given, or else the length of the vectors, or else `default`.
    """
    dtype = float_dtype(values)
    arrays = {name: as_float_array(value, name, dtype) for name, value in values.items()}
    lengths = {count_name: as_count(count, count_name)} if count is not None else {}
    for name, array in arrays.items():
        if array.ndim > 1:
            raise ValueError(
                f"{name} must be a number or a vector, but its shape is {array.shape}. Use vmap."
            )
        if array.ndim:
            lengths[name] = len(array)
    if len(set(lengths.values())) > 1:
        sizes = ", ".join(f"{name} gives {length}" for name, length in lengths.items())
        raise ValueError(
            f"The number of players is ambiguous: {sizes}. Give one value for each, or one for all."
        )
    return next(iter(lengths.values()), default), arrays


def _list_shape(node: Any) -> tuple[int, ...] | None:
    """The shape of a scalar or of a rectangular list of scalars; `None` for anything else."""
    if isinstance(node, numbers.Real) or getattr(node, "shape", None) == ():
        return ()
    if not isinstance(node, list) or not node:
        return None
    first, *others = {_list_shape(item) for item in node}
    return None if others or first is None else (len(node), *first)
