"""The study of Horii et al. (2024): its sizes, its data sets and the figures it reports."""
