"""Estimates and profiles of θ."""

from .problem import Problem, Procedure, Sample, prepare
from .restriction import Restriction
from .surface import Surface
from .validity import check_problem, check_smooth, checked_model, model_identity
