"""Run any function of a key many times: chunks, devices, checkpoints, cluster, progress."""
