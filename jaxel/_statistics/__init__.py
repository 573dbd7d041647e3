"""The statistics: methods, their laws and bounds, estimation, calibration and inference."""
