"""Critical values and coverage bounds: each a function of one key, plus a summary."""
