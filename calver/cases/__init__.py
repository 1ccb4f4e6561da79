"""Case counts as people and agencies save them (see docs/case-files.md).

`reading` takes a file through these stages, and the other modules serve them all:

    files, workbooks    from bytes to a grid of text
    table               where in the grid the header and the data are
    times               when each row is
    columns             which column holds the counts
    groups              which region or age group each row belongs to
    series              from rows to new cases, in order
    periods             which days each count covers
"""

from calver.cases.periods import Periods
from calver.cases.reading import CaseFileWarning, read_cases

__all__ = ["CaseFileWarning", "Periods", "read_cases"]
