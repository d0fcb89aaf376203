"""Rig files, and the calibration files of other tools."""
