"""Estimates, tests, intervals and their calibration."""
