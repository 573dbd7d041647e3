"""Estimates and profiles of θ."""

from .parameters import Parameters
from .problem import Problem, Procedure, Sample, prepare
from .restriction import Restriction
from .surface import Surface
from .validity import check_smooth, checked_model, fault_of, model_identity
