"""What `calver run`, `calver init` and `calver verify` do.

`calver run` turns its arguments into jobs (`plan`, `parameters`), and `batch` runs them, several
at a time (`scheduling`), each on a Jupyter kernel (`kernel`). As a job ends, it is added to
results.json (`results`) and to the HTML pages (`pages`, `outline`, `links`).
"""
