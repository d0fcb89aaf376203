"""Tools around the estimator: comparison, evaluation, simulation and calibration."""
