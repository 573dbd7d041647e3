"""What a statistic is: blocking rules, penalties and scales."""

from .blocks import MOVING, Blocks, Expanding, weight_values
from .catalog import BEL, CLR, EBEL, EL, EWC, PBEL, PEBEL, NeweyWest, SelfNormalized, Wald
from .definition import Definition, Divergence, MethodNumbers, definitions_of, score
from .method import (
    METHOD_FIELDS,
    OPTIONAL_FIELDS,
    Method,
    blocks_of,
    columns_of,
    count_of,
    fraction_of,
    is_auto,
    penalty_of,
    points_of,
    rows_for,
    with_fields,
)
from .statistic import Statistic, at_nearest_sizes, evaluate, jax_floats, spline_weights, statistic
from .trials import (
    at_length,
    check_rule,
    check_sample,
    checked_method,
    chi2_factor,
    equivalent_of,
    has_built_in_rule,
    has_limit_law,
    identity_of,
    measured_fraction,
    simplest,
    variance_span,
)
from .variances import BartlettLags, Cosines, LagWindow, LongRunVariance
