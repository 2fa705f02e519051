"""What codecs share: compiled kernels, SIMD, bit I/O, prefix codes and prediction."""
