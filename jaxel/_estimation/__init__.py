"""Estimates and profiles of θ."""

from .efficient import covariance_of, efficient_estimate, estimator_for
from .estimands import Estimand, NonlinearProfile
from .model_kinds import Linear, ModelKind, model_kind_of
from .parameters import Parameters, ParameterValues, linear_hypothesis
from .procedure import FittedModel, HansenProcedure, Procedure, Sample, prepare
from .profile import Profile
from .restriction import Restriction
from .validity import (
    check_derivatives,
    check_model_indexes,
    check_smooth,
    checked_model,
    fault_of,
    model_identity,
)
