"""How a pure function is run, and how it is recognised when it comes again."""

from .calls import (
    COMPILED_NUMBER,
    INTERPRETED_NUMBER,
    Call,
    Stacked,
    at_once,
    compiles,
    is_worth_compiling,
    program,
)
from .checks import check_by_trial, check_indexes, explaining_tracing
from .disk import cache_folder, recall, remember, write_atomically
from .identity import UserCode, ValueCode, codes_in, hook, is_built_in, is_frozen, split
from .packing import staging
from .progress import Progress, progress_of
from .traces import UNKNOWN, Trace, fresh_tracing
