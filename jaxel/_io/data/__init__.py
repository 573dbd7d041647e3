"""Any table, with any formula and its dates, to float64 arrays with labels."""

from .collinearity import collinear_term, without_collinear
from .dataset import Dataset, Rows, coding_of, dataset
from .equations import Relation, weights_of
from .formula import Coding
from .terms import CALENDAR, formula_variables
