"""Measuring this machine: side-by-side timing, calibration, and the stored profile."""
