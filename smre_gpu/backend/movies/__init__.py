"""The kernels with which the frames of a movie are aligned and pooled."""
