"""A user's own studies: `simulate`, `replicate` and `power_table`."""
