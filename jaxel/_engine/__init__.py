"""Run any function of a key many times: chunks, devices, checkpoints, cluster, compiled code."""

from .atomic import write_atomically
from .cache import cache_folder, recall, remember
from .cells import MAX_CELLS, Cells, grouped
from .compiling import at_once, compiled
from .devices import Placement, core_count
from .forks import check_not_forked
from .packing import staging
from .progress import Progress
from .run import Options, Run, checked_options, within
from .tallies import tallied
from .task import (
    Draw,
    Outputs,
    Shelf,
    Task,
    checked_replications,
    checked_seed,
    key_data,
    study_capacity,
)
