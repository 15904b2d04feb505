/* The exponential of skew-symmetric matrices and its derivatives, free of any framework.
 *
 * The CPU library and the CUDA library each export their part of this interface. It is private to
 * torch_skewexp and may change in any release. Neither library keeps any setting between
 * calls, and both may be called from several threads at once.
 *
 * Every buffer is contiguous and row-major, holds `batch` items of float or double, and needs
 * only the alignment of one number. With h = (n + 1) / 2:
 *
 *   A, Q, X, Y   n rows of n numbers.
 *   factors      2h + 1 rows of n numbers. Rows j and h + j are orthonormal vectors x and y with
 *                A x = angle y and A y = -angle x. The last row holds the h angles, in no order
 *                and of either sign, and then zeros. For odd n the last y and its angle are zero.
 *
 * No pointer is a flag: other arguments say which buffers a call uses, and it ignores the rest.
 *
 * On the CPU, the functions up to skewexp_walk also take complex numbers, as pairs. Their factors
 * are n + 1 rows: W and then the angles, for A = W' diag(i angles) W, where ' conjugates too.
 */
#ifndef SKEWEXP_H
#define SKEWEXP_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#ifdef _WIN32
#define SKEWEXP_API __declspec(dllexport)
#else
#define SKEWEXP_API __attribute__((visibility("default")))
#endif
#define SKEWEXP_QUOTE(macro) SKEWEXP_QUOTE_TEXT(macro)
#define SKEWEXP_QUOTE_TEXT(text) #text

enum { SKEWEXP_MAX_N = 65536, SKEWEXP_CUDA_MAX_N = 64, SKEWEXP_CUDA_SCHUR_MAX_N = 32 };

/* A negative status is a CUDA error code with its sign changed. After SKEWEXP_ALARM the work is
 * done, but some matrix may be unfit for it, in the way that each function states. */
enum { SKEWEXP_OK, SKEWEXP_ALARM, SKEWEXP_NO_MEMORY, SKEWEXP_BAD_PLAN };

enum { SKEWEXP_BASELINE, SKEWEXP_AVX2, SKEWEXP_AVX512 };

enum {
  SKEWEXP_CLOSED, /* n <= 4, or complex n = 2, with no factors: one matrix per SIMD lane or CUDA
                     thread */
  SKEWEXP_SMALL,  /* one matrix per SIMD lane or CUDA block */
  SKEWEXP_LARGE,  /* CPU only: vectorized and threaded within each matrix */
  /* As SKEWEXP_LARGE, but by a polynomial where the norm is small, for real n > 4. Q is required.
   * The factors have one more row, and are opaque: they serve only Dexp and its adjoint, with A. */
  SKEWEXP_ADAPTIVE
};

/* What a call computes, and so which buffers it uses. */
enum {
  SKEWEXP_EXP,            /* Q from A */
  SKEWEXP_EXP_AND_FACTOR, /* Q and the factors from A */
  SKEWEXP_FACTOR,         /* the factors from A */
  SKEWEXP_COMPOSE,        /* Q from the factors */
  SKEWEXP_MAP             /* a linear map of X; this is the step of skewexp_map, and of no other */
};

/* The bits of a linear map. It scales the blocks of X in the Schur basis by a sinc, or by its
 * inverse, and turns them on each side by half the angles, forth or back. With Q = exp(A):
 *
 *   0                      Dexp(A)[X]       LEFT_BACK | RIGHT_BACK | INVERSE   its inverse
 *   LEFT_BACK              Q' Dexp(A)[X]    RIGHT_BACK | INVERSE               its inverse
 *
 * Flipping both BACK bits gives the adjoint. */
enum { SKEWEXP_LEFT_BACK = 1, SKEWEXP_RIGHT_BACK = 2, SKEWEXP_INVERSE = 4 };

/* How a skew A is stored. L and U are its strict triangles, which a packed layout lists by rows. */
enum {
  SKEWEXP_FULL,        /* n x n numbers, of which A is the skew part */
  SKEWEXP_LOWER,       /* n x n numbers, of which only L is read, and a complex diagonal */
  SKEWEXP_PACKED,      /* L, in n (n - 1) / 2 numbers */
  SKEWEXP_PACKED_HALF, /* U / 2, in as many */
};

/* The sizes of C = A B, and for each matrix the strides of its items, rows and columns. Either the
 * rows or the columns of A and B are contiguous, and the rows of C are. */
typedef struct {
  int64_t rows, columns, depth;
  int64_t A[3], B[3], C[3];
} skewexp_operands;

/* Rows that meet a block-diagonal rotation. The batch is that of the blocks, in groups of `blocks`,
 * and each group has `rows` > 0 rows of blocks * n numbers. With `transposed` the blocks are
 * transposed.
 */
typedef struct {
  int64_t blocks, rows;
  int32_t layout, transposed;
} skewexp_rows;

typedef void (*skewexp_body)(int64_t begin, int64_t end, void* context);
typedef int32_t (*skewexp_parallel_for)(int64_t begin, int64_t end, int64_t grain,
                                        skewexp_body body, void* context);

typedef struct {
  int64_t batch;
  int32_t n;
  int32_t bytes;           /* of one real number: 4 or 8 */
  int32_t method;          /* SKEWEXP_CLOSED, ... */
  int32_t sweeps;          /* QR sweeps allowed for each angle before Jacobi's method takes over */
  int32_t instruction_set; /* CPU: at most skewexp_instruction_set() */
  int32_t threads;         /* CPU: how many threads parallel_for runs */
  skewexp_parallel_for parallel_for; /* CPU: unused if `threads` is 1 */
  void* stream;                      /* CUDA: a stream of the current device */
  int32_t is_complex;
} skewexp_plan;

/* The CUDA library has the next two for real matrices and SKEWEXP_SMALL only. */

/* Q = exp of the skew part of A, or its factors, or both, as `step` says. With `check`, which the
 * CUDA library ignores, the alarm is raised for a matrix that is far from skew, or whose symmetric
 * part has an entry above 1e-3 that may be more than rounding. */
SKEWEXP_API int32_t skewexp_exp(const skewexp_plan* plan, int32_t step, const void* A, void* Q,
                                void* factors, int32_t check);

/* Y = map(X). SKEWEXP_CLOSED reads A, and knows only Dexp and its adjoint; the other methods
 * read the factors. On the CPU, an inverse raises the alarm on the conjugate locus. */
SKEWEXP_API int32_t skewexp_map(const skewexp_plan* plan, const void* A, const void* factors,
                                const void* X, void* Y, int32_t map);

/* CPU: A = the principal logarithm of the rotation nearest to Q, and one real drift for each,
 * |Q'Q - I| in the Frobenius norm. A drift of NaN marks a matrix that needs a more careful method,
 * or that has no logarithm. */
SKEWEXP_API int32_t skewexp_log(const skewexp_plan* plan, const void* Q, void* A, void* drift);

/* CPU: Y = the gradient in Q, for the cotangent G of any of its logarithms A. On the conjugate
 * locus it raises the alarm, and Y is of no use. */
SKEWEXP_API int32_t skewexp_log_adjoint(const skewexp_plan* plan, const void* Q, const void* A,
                                        const void* G, void* Y);

/* CPU, with SKEWEXP_CLOSED or SKEWEXP_SMALL: A = the logarithm within pi of `near`, from the
 * principal one. `unsure` gets a real number for each matrix: 0, or 1 if the matrix needs
 * skewexp_walk or its `near` is not skew. If there is any 1, the alarm is raised. */
SKEWEXP_API int32_t skewexp_log_near(const skewexp_plan* plan, const void* principal,
                                     const void* near, void* A, void* unsure);

/* CPU: each item is a path of `count` samples, given by the factors of their principal logarithms
 * and a real noise for each. A has count + 1 matrices for a path: its start, and then each sample's
 * logarithm near the one before. A sample that is not finite repeats that one. `far` marks the
 * samples that have none within pi. They get the nearest, or with `keep_turns` the one whose angles
 * are nearest. */
SKEWEXP_API int32_t skewexp_walk(const skewexp_plan* plan, const void* factors, const void* noise,
                                 void* A, uint8_t* far, int64_t count, int32_t keep_turns);

/* CPU: the polar factor W of an X with at least as many `rows` as the plan's n columns, one matrix
 * in each SIMD lane. The basis has n + 1 rows: the right singular vectors, and the values. With
 * `proper`, a square W has a determinant of 1, and the least value may be negative. */
SKEWEXP_API int32_t skewexp_polar(const skewexp_plan* plan, int64_t rows, int32_t proper,
                                  const void* X, void* W, void* basis);

/* CPU: Y = the gradient in X, for the cotangent G of W. */
SKEWEXP_API int32_t skewexp_polar_adjoint(const skewexp_plan* plan, int64_t rows, const void* W,
                                          const void* basis, const void* G, void* Y);

/* A frame is the first `columns` of a rotation, and leaves at least one. The lower block of a
 * matrix lies beyond so many rows and columns. */
typedef struct {
  int64_t columns;
  double tolerance, radius; /* No step is longer than the radius. */
} skewexp_completion;

/* CPU, in double precision: Y = the rotation Q, with the columns that complete its frame turned
 * until the lower block of its logarithm should be within the tolerance. That is for the caller to
 * check. A matrix that needs a more careful method gets NaN as its first entry. */
SKEWEXP_API int32_t skewexp_turn_completion(const skewexp_plan* plan,
                                            const skewexp_completion* options, const void* Q,
                                            void* Y);

/* CPU, in double precision: Y = X, with the inverse of that iteration's Newton matrix at the
 * logarithm A applied to its lower block. The tolerance is relative. Unless Newton's matrix is
 * positive definite, Y may be of no use. */
SKEWEXP_API int32_t skewexp_solve_completion(const skewexp_plan* plan,
                                             const skewexp_completion* options, const void* A,
                                             const void* X, void* Y);

/* CPU: A from what is stored. `check` applies to SKEWEXP_FULL, and raises the alarm for a symmetric
 * part of any size that may be more than rounding. */
SKEWEXP_API int32_t skewexp_to_skew(const skewexp_plan* plan, const void* stored, void* A,
                                    int32_t layout, int32_t check);

/* CPU: the adjoint of that, from any n x n G. */
SKEWEXP_API int32_t skewexp_to_skew_adjoint(const skewexp_plan* plan, const void* G, void* stored,
                                            int32_t layout);

/* CPU: C = A B. The plan's n is only required to be positive. */
SKEWEXP_API int32_t skewexp_product(const skewexp_plan* plan, const skewexp_operands* operands,
                                    const void* A, const void* B, void* C);

/* CPU: a layer's weight Y = base exp(A), for A in the layout SKEWEXP_LOWER. The step is
 * SKEWEXP_EXP, or SKEWEXP_EXP_AND_FACTOR to fill the memo with three arrays: A, the base, and the
 * factors. */
SKEWEXP_API int32_t skewexp_weight(const skewexp_plan* plan, int32_t step, const void* stored,
                                   const void* base, void* memo, void* Y);

/* CPU: Y = the gradient in what was stored, for the cotangent G of that weight. */
SKEWEXP_API int32_t skewexp_weight_adjoint(const skewexp_plan* plan, const void* memo,
                                           const void* G, void* Y);

/* CPU: the weight Y of a layer with more `rows` than the plan's n columns, whose base point is a
 * product of reflections. X and Y are stored transposed if `by_columns`. With
 * SKEWEXP_EXP_AND_FACTOR the memo gets X, the reflectors, the signs, and 2 n^2 numbers for each
 * item. If a generator's norm is above about 4, the alarm is raised, and Y is of no use. */
SKEWEXP_API int32_t skewexp_thin_weight(const skewexp_plan* plan, int32_t step, int64_t rows,
                                        int32_t by_columns, const void* X, const void* reflectors,
                                        const void* signs, void* memo, void* Y);

/* CPU: Y = the gradient in X, for the cotangent G of that weight. Both are stored as X was. */
SKEWEXP_API int32_t skewexp_thin_weight_adjoint(const skewexp_plan* plan, int64_t rows,
                                                int32_t by_columns, const void* memo, const void* G,
                                                void* Y);

/* What an optimizer makes of a gradient, as in torch.optim. SKEWEXP_SGD has no momentum. */
enum { SKEWEXP_SGD, SKEWEXP_MOMENTUM, SKEWEXP_NESTEROV, SKEWEXP_ADAM };

typedef struct {
  /* Tensors of `matrices` x `rows` x `columns` numbers, listed by kind: the weights, the gradients,
   * then the means unless the rule is SKEWEXP_SGD, and last Adam's means of squares. */
  const uint64_t* addresses;
  int64_t matrices, rows, columns;
  double step;                     /* This counts the present step too. */
  double lr, momentum, beta2, eps; /* Adam's first beta is the `momentum`. */
  int32_t rule, maximize;
} skewexp_descent;

/* CPU: one step of an optimizer, in place. The plan's batch counts the matrices of all the tensors,
 * and its n is the smaller of their sizes. If a matrix is further from orthogonal than rounding
 * explains, nothing is written, and the alarm is raised. */
SKEWEXP_API int32_t skewexp_descend(const skewexp_plan* plan, const skewexp_descent* descent);

/* CPU: Y = X exp(A), for the generators A in a packed layout. */
SKEWEXP_API int32_t skewexp_rotate(const skewexp_plan* plan, const skewexp_rows* rows,
                                   const void* stored, const void* X, void* Y);

/* CPU: for the cotangent G of that, the gradient in what is stored, and if needed the one in X. */
SKEWEXP_API int32_t skewexp_rotate_adjoint(const skewexp_plan* plan, const skewexp_rows* rows,
                                           const void* stored, const void* X, const void* G,
                                           void* gradient, int32_t needs_dX, void* dX);

/* CPU: Y = exp(t A) for each of an item's `count` time points, which are shared out in `parts`. */
SKEWEXP_API int32_t skewexp_exp_at_times(const skewexp_plan* plan, const void* factors,
                                         const void* t, void* Y, int64_t count, int64_t parts);

/* CPU: for the cotangents G of those, dt gets the gradient in t. `sums` gets a 2h x 2h matrix for
 * each part, and their sum is the gradient in A in the basis of the factors. */
SKEWEXP_API int32_t skewexp_exp_at_times_adjoint(const skewexp_plan* plan, const void* factors,
                                                 const void* t, const void* G, void* sums, void* dt,
                                                 int64_t count, int64_t parts);

/* What the CUDA library does about a matrix that is not skew. */
enum {
  SKEWEXP_NO_CHECK,
  SKEWEXP_CHECK_SETS_FLAG, /* where the CPU library would raise the alarm */
  SKEWEXP_CHECK_GIVES_NAN  /* for a matrix that is far from skew */
};

/* CUDA: an exponential or a derivative in one launch, up to SKEWEXP_CUDA_MAX_N, or half that if
 * complex. SKEWEXP_CLOSED takes only the layout SKEWEXP_FULL, and no base. */
typedef struct {
  const void* stored;
  const void* base; /* With `has_base`, the function is base exp(A). */
  const void* X;    /* With `derivative`, Y = Dexp(A)[skew(X)], or the `adjoint` of that on X. */
  void* Y;
  void* memo; /* With `has_memo`, it gets two arrays, one after another: A and the base. */
  int32_t* flag;
  int32_t layout, gradient_layout, adjoint, check, has_base, derivative, has_memo;
} skewexp_fused_call;
SKEWEXP_API int32_t skewexp_fused(const skewexp_plan* plan, const skewexp_fused_call* call);

/* The SHA-256 digest of the sources that the library was built from. */
SKEWEXP_API const char* skewexp_digest(void);

/* CPU: the best instruction set that both this build and this processor have. */
SKEWEXP_API int32_t skewexp_instruction_set(void);

/* CUDA: the text of a negative status. */
SKEWEXP_API const char* skewexp_error_text(int32_t status);

#ifdef __cplusplus
}
#endif
#endif
