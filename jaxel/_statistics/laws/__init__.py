"""The null laws of the statistics: simulated, cached or shipped."""

from .answers import CriticalValue, PValue
from .critical import critical_table, critical_value, pvalue, table_of
from .custom import CustomStatistic
from .exact import ChiSquareLaw
from .law import Tail, share_stderr, tail_of
from .shipped import shipped_digest, unrefined
from .simulate import MIN_REPLICATIONS, Plan, simulate_laws
from .surfaces import ResponseSurface, response_surface
