"""The study of Horii et al. (2024): its sizes, its data sets and the figures it reports."""


def __getattr__(name: str) -> type:
    # Loaded on first use: the reported figures beside it need no compiler.
    if name != "Study":
        raise AttributeError(f"calver.paper has no {name!r}")
    from calver.paper.study import Study

    return Study
