"""Case counts as people and agencies save them (see docs/case-files.md)."""

from calver.cases.periods import Periods
from calver.cases.reading import CaseFileWarning, read_cases

__all__ = ["CaseFileWarning", "Periods", "read_cases"]
