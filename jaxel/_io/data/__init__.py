"""From any table, with any formula and its dates, to float64 arrays with labels.

The data go one way: `containers`, `timeline`, `formula`, `matrix`, `row_checks`. `dataset` takes
them through those five steps.
"""

from .collinearity import collinear_term, lone_period_term, without_collinear
from .containers import DataPart, parts_of, weights_of
from .dataset import Dataset, dataset
from .equations import Relation
from .formula import Coding
from .terms import CALENDAR, formula_variables
from .timeline import labels_of, timeline_of
