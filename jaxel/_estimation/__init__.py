"""Estimates and profiles of θ."""

from .curved import Curved
from .efficient import ESTIMATORS, covariance_of, improved
from .indexes import check_model_indexes
from .parameters import Parameters
from .problem import Problem, Procedure, Sample, prepare
from .questions import Question
from .restriction import Restriction
from .statements import linear_hypothesis
from .surface import Surface
from .validity import check_derivatives, check_smooth, checked_model, fault_of, model_identity
