"""Deterministic SVEIR and SIR models, and their solver."""

from calver.models.sveir.model import SIR, SVEIR

__all__ = ["SIR", "SVEIR"]
