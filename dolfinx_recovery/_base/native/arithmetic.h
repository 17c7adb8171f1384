/* Included before every kernel: stop if the compiler has left IEEE arithmetic despite our flags,
 * as a wrapper script can make it. */
#if defined(__FAST_MATH__) || defined(__ASSOCIATIVE_MATH__) || defined(__RECIPROCAL_MATH__) ||     \
    __FINITE_MATH_ONLY__ || __FLT_EVAL_METHOD__ == 2
#error "this compiler does not round as IEEE 754 says, so no bound could be guaranteed"
#endif

_Static_assert(sizeof(0.1) == sizeof(double), "this compiler makes constants single precision");
