"""Neural posterior estimation: a network that turns a data set into a mixture of normals."""
