"""Students' copies of the notebooks: blank answers, and a check of what the student finds."""
