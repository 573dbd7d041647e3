"""What a statistic is: blocking rules, penalties and scales."""
