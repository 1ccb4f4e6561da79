"""The paper's method 1: MCMC on a likelihood estimated from runs on a grid."""
