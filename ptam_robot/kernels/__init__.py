"""Support for compiling the hot loops: decorators, array types, SIMD vectors and thread limits."""
