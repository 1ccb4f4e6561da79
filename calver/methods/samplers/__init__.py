"""Methods that simulate afresh for each data set: ABC, synthetic likelihood, model selection."""
