"""Sums, small linear algebra and searches, in pure JAX. Time is the last axis."""

from .backend import (
    at_a_time,
    compiled_safely,
    compiler_options,
    each,
    first_rows,
    float64_device,
    has_float64,
    host_device,
    interpreted,
    is_tuned,
    is_wide,
    wide,
)
from .draws import Resampling, Seed, is_own_key, key_kind, key_of, standard_key, threefry
from .floats import BIN_SHIFT, BINS, INFINITE_BIN, bin_edges, bits_of, counts_in_bins
from .flow import (
    Condition,
    Count,
    DroppingLoop,
    Numbers,
    PyTree,
    branch,
    cast_floats,
    choose,
    is_traced,
    loop,
    mapped,
    namespace,
    pieces_in,
    repeat,
    where_true,
)
from .fused import (
    as_one_call,
    fall_and_rise,
    in_one_pass,
    inner,
    kept_apart,
    log1p,
    tuned_path,
)
from .linalg import (
    diagonal,
    gram,
    inverse_form,
    is_semidefinite,
    matmul,
    orthonormal_basis,
    orthonormalize,
    pseudo_inverse,
    rounding,
    safe_inverse,
    semidefinite_factor,
    thin_matmul,
    triangular_inverse,
    typical_size,
)
from .recursion import affine_recursion, autoregress, companion, running_sums, spectral_radius
from .searches import FAR, bfgs, crossing, gauss_newton, least_squares_step, nearest_minimum
from .series import Series, Whitening, autocorrelation, capacity_for, padded, whitening
