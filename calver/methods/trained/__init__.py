"""Methods that pay for a training set once, and then fit any data set at little cost."""
