"""Case counts as people save them (see docs/case-files.md)."""

from calver.cases.reading import CaseFileWarning, read_cases

__all__ = ["CaseFileWarning", "read_cases"]
