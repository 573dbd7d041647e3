"""Any table, with any formula, to float64 arrays with labels."""

from .dataset import Dataset, Rows, dataset, formula_variables
