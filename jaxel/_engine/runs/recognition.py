"""What the user's functions in a task trace to, for checkpoints, stored laws and workers."""

import numpy as np

from jaxel._engine.programs import Call, codes_in

from .batches import Terms, cast, replication
from .task import Task, key_data


def identity_of_task(task: Task, dtype: str) -> list[str]:
    """Empty if the task holds no code of a user's."""
    stages: list[tuple] = [(task.kernel, task.parameters, None)]
    if task.source:
        blank = np.zeros(task.source.shape, dtype)
        stages = [(*task.source[:2], None), (task.kernel, task.parameters, blank)]
    identities = []
    for kernel, parameters, sample in stages:
        if codes_in(kernel):
            arguments = np.uint32(0), sample, key_data(0), np.int32(0), cast(parameters, dtype)
            call = Call(replication, (kernel, Terms(dtype, False)), arguments, dtype=dtype)
            identities += call.identities()
    return identities
