"""The parts that the samplers are built from: runs, distances, particles, kernels and chains."""
