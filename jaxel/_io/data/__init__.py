"""Any table, with any formula and its dates, to float64 arrays with labels."""

from .dataset import Dataset, Rows, collinear_term, dataset
from .terms import CALENDAR, formula_variables
