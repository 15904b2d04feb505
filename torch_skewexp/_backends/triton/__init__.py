"""Kernels for float32 and complex64 on NVIDIA's tensor cores. Importing any file needs Triton.

Triton casts an argument that is annotated `int` or `float`, so one that may be None is `tl.tensor`.

Note [Float32 from halves]
Tensor cores multiply float16 many times as fast as a GPU multiplies float32. Our matrices are
bounded, so each is scaled to the top of float16's range, and split into a float16 and a float16
remainder. Three products of these halves, summed in float32, carry 22 bits. An entry beyond the
bound overflows, and gives NaN. An entry far below it is lost from the product, so every formula
adds its linear terms in float32. PyTorch's TF32 switch has no say in any of this.

Note [The real form]
A kernel sees the complex entry a + ib as the real block [[a, b], [-b, a]]. Sums, products and
transposes of these real forms are those of the complex matrices, with the transpose conjugated.
The even rows of a real form are the complex matrix as it lies in memory.
"""
