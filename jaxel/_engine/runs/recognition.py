"""What the user's functions in a task trace to, for checkpoints, stored laws and workers."""

import jax
import numpy as np

from jaxel._core.numerics import cast_floats
from jaxel._engine.programs import Call, codes_in

from .batches import cast, replication
from .compute import QUICK
from .task import Task, key_data


def identity_of_task(task: Task, dtype: str) -> list[str]:
    """Empty if the task holds no code of a user's."""
    stages: list[tuple] = [(task.simulator, task.parameters, None)]
    if task.source:
        blank = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), task.source.kinds)
        blank = cast_floats(blank, dtype)
        stages = [(*task.source[:2], None), (task.simulator, task.parameters, blank)]
    identities = []
    for simulator, parameters, sample in stages:
        if codes_in(simulator):
            arguments = np.uint32(0), sample, key_data(0), *cast((QUICK, parameters), dtype)
            identities += Call(replication, (simulator, dtype), arguments, dtype=dtype).identities()
    return identities
