"""Outside programs as simulators: the command, its process, and what it writes."""

from calver.core.programs.program import Program

__all__ = ["Program"]
