"""The null laws of the statistics: simulated, cached or shipped."""

from .composite import checked_composite, first_run, named_nulls, strictest
from .critical import chosen_plan, critical_table, simulate_laws, table_of
from .custom import CustomStatistic, Output, outputs_of, tails_of
from .distribution import Distribution
from .laws import (
    CriticalValue,
    ExactLaw,
    Law,
    PValue,
    failure_note,
    is_beyond,
    level_note,
    plain_critical,
    share_shortfall,
    share_stderr,
    widening,
)
from .lookup import critical_value, fixed_b_critical, fixed_b_pvalue, pvalue
from .plan import MIN_REPLICATIONS, Plan
from .surface_fitting import response_surface
from .surfaces import ResponseSurface
from .tail_function import GRID
