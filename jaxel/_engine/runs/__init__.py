"""Run any function of a key many times: chunks, devices, checkpoints, cluster, compiled code."""

from .cells import MAX_CELLS, Cells, grouped
from .checkpoint import is_from_a_release
from .devices import Placement, core_count
from .recognition import identity_of_task
from .run import Options, Run, checked_options, within
from .tallies import MOST_KEPT, tallied
from .task import (
    Draw,
    Outputs,
    Shelf,
    Source,
    Task,
    checked_replications,
    checked_seed,
    key_data,
    study_capacity,
)
