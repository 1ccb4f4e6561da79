"""Simulators: a module or a folder for each."""

from calver import moved

__getattr__ = moved.attributes_of(__name__)
