"""From any table, with any formula and its dates, to float64 arrays with labels.

The data go one way: `containers`, `periods`, `formula`, `matrix`. None of them knows a model.
"""

from .containers import DataPart, parts_of, weights_of
from .dates import MONTH_NUMBERS, frequency_of, is_date
from .formula import Coding, Formula
from .matrix import Matrix, formula_matrix, plain_matrix, rows_in_words, usable_rows
from .periods import Order, Periods, in_time_order, next_present, order_of
from .prediction import Regressors, Relation, formula_design, plain_design, with_constant
from .terms import CALENDAR, formula_variables
from .timeline import Timeline, counts_time, role_of, timeline_of
