"""Any table, with any formula, to float64 arrays with labels."""

from .dataset import Dataset, dataset, formula_variables
