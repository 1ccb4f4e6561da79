"""Calibration methods: a folder for each family, and beside them what the families share."""

from calver import moved

__getattr__ = moved.attributes_of(__name__)
