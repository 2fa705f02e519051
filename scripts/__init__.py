"""Tools for developers: the sample, frozen streams, training and fuzzing."""
