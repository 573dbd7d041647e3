"""The samples of a study, and the functions and methods that are applied to them."""

from .functions import BoundFunction, Functions, KeptDraws, StudyFunction, unfilled_parameters
from .outputs import as_mapping, by_output, output_names
from .sampling import (
    MeanSimulator,
    Processes,
    SampledSetup,
    Samples,
    TrueMeans,
    check_length,
    check_series,
    checked_designs,
    checked_process,
    process_rows,
)
