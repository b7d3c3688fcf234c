/* Vector types of VECTOR_BYTES bytes, and the few operations that C's operators lack. */
#define DOUBLES (VECTOR_BYTES / 8)
#define FLOATS (VECTOR_BYTES / 4)
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")

typedef double vdouble __attribute__((vector_size(VECTOR_BYTES)));
typedef float vfloat __attribute__((vector_size(VECTOR_BYTES)));
typedef uint64_t vbits __attribute__((vector_size(VECTOR_BYTES)));
typedef int32_t vints __attribute__((vector_size(VECTOR_BYTES)));
typedef uint32_t vfloat_bits __attribute__((vector_size(VECTOR_BYTES)));

INLINE vdouble load(const double *from) { vdouble x; memcpy(&x, from, sizeof x); return x; }
INLINE vfloat load_floats(const float *from) { vfloat x; memcpy(&x, from, sizeof x); return x; }
INLINE void store(double *to, vdouble x) { memcpy(to, &x, sizeof x); }
INLINE void store_floats(float *to, vfloat x) { memcpy(to, &x, sizeof x); }
INLINE vdouble splat(double x) { return x - (vdouble){0}; }
INLINE vfloat splat_floats(float x) { return x - (vfloat){0}; }
INLINE vdouble magnitude(vdouble x) { return (vdouble)((vbits)x & 0x7fffffffffffffff); }

/* larger and smaller return their second argument where either is NaN. */
#if VECTOR_BYTES == 64
typedef __mmask8 vmask;
INLINE vmask less(vdouble a, vdouble b) { return _mm512_cmp_pd_mask(a, b, _CMP_LT_OQ); }
INLINE vmask at_most(vdouble a, vdouble b) { return _mm512_cmp_pd_mask(a, b, _CMP_LE_OQ); }
INLINE unsigned lane_bits(vmask mask) { return mask; }
INLINE vdouble where(vmask mask, vdouble a, vdouble b) { return _mm512_mask_blend_pd(mask, b, a); }
INLINE vdouble larger(vdouble a, vdouble b) { return _mm512_max_pd(a, b); }
INLINE vdouble smaller(vdouble a, vdouble b) { return _mm512_min_pd(a, b); }
INLINE vdouble root(vdouble x) { return _mm512_sqrt_pd(x); }
INLINE double total(vdouble x) { return _mm512_reduce_add_pd(x); }
INLINE vfloat larger_floats(vfloat a, vfloat b) { return _mm512_max_ps(a, b); }
INLINE vfloat smaller_floats(vfloat a, vfloat b) { return _mm512_min_ps(a, b); }
INLINE vfloat root_floats(vfloat x) { return _mm512_sqrt_ps(x); }
INLINE int lanes_above(vfloat x, float limit) {
    return _mm512_cmp_ps_mask(x, splat_floats(limit), _CMP_GT_OQ);
}
INLINE vfloat to_floats(vdouble a, vdouble b) {
    return _mm512_insertf32x8(_mm512_castps256_ps512(_mm512_cvtpd_ps(a)), _mm512_cvtpd_ps(b), 1);
}
INLINE vdouble load_widened(const float *from) { return _mm512_cvtps_pd(_mm256_loadu_ps(from)); }
INLINE vdouble low_half(vfloat x) { return _mm512_cvtps_pd(_mm512_castps512_ps256(x)); }
INLINE vdouble high_half(vfloat x) { return _mm512_cvtps_pd(_mm512_extractf32x8_ps(x, 1)); }
#elif VECTOR_BYTES == 32
typedef vbits vmask;
INLINE vmask less(vdouble a, vdouble b) { return (vmask)_mm256_cmp_pd(a, b, _CMP_LT_OQ); }
INLINE vmask at_most(vdouble a, vdouble b) { return (vmask)_mm256_cmp_pd(a, b, _CMP_LE_OQ); }
INLINE unsigned lane_bits(vmask mask) { return _mm256_movemask_pd((vdouble)mask); }
INLINE vdouble where(vmask mask, vdouble a, vdouble b) {
    return _mm256_blendv_pd(b, a, (vdouble)mask);
}
INLINE vdouble larger(vdouble a, vdouble b) { return _mm256_max_pd(a, b); }
INLINE vdouble smaller(vdouble a, vdouble b) { return _mm256_min_pd(a, b); }
INLINE vdouble root(vdouble x) { return _mm256_sqrt_pd(x); }
INLINE double total(vdouble x) {
    __m128d pair = _mm256_castpd256_pd128(x) + _mm256_extractf128_pd(x, 1);
    return pair[0] + pair[1];
}
INLINE vfloat larger_floats(vfloat a, vfloat b) { return _mm256_max_ps(a, b); }
INLINE vfloat smaller_floats(vfloat a, vfloat b) { return _mm256_min_ps(a, b); }
INLINE vfloat root_floats(vfloat x) { return _mm256_sqrt_ps(x); }
INLINE int lanes_above(vfloat x, float limit) {
    return _mm256_movemask_ps(_mm256_cmp_ps(x, splat_floats(limit), _CMP_GT_OQ));
}
INLINE vfloat to_floats(vdouble a, vdouble b) {
    return _mm256_insertf128_ps(_mm256_castps128_ps256(_mm256_cvtpd_ps(a)), _mm256_cvtpd_ps(b), 1);
}
INLINE vdouble load_widened(const float *from) { return _mm256_cvtps_pd(_mm_loadu_ps(from)); }
INLINE vdouble low_half(vfloat x) { return _mm256_cvtps_pd(_mm256_castps256_ps128(x)); }
INLINE vdouble high_half(vfloat x) { return _mm256_cvtps_pd(_mm256_extractf128_ps(x, 1)); }
#else
typedef vbits vmask;
INLINE vmask less(vdouble a, vdouble b) { return (vmask)(a < b); }
INLINE vmask at_most(vdouble a, vdouble b) { return (vmask)(a <= b); }
INLINE unsigned lane_bits(vmask mask) { return (mask[0] & 1) | (mask[1] & 2); }
INLINE vdouble where(vmask mask, vdouble a, vdouble b) {
    return (vdouble)((mask & (vbits)a) | (~mask & (vbits)b));
}
INLINE vdouble larger(vdouble a, vdouble b) { return where(less(b, a), a, b); }
INLINE vdouble smaller(vdouble a, vdouble b) { return where(less(a, b), a, b); }
INLINE vdouble root(vdouble x) { return (vdouble){sqrt(x[0]), sqrt(x[1])}; }
INLINE double total(vdouble x) { return x[0] + x[1]; }
INLINE vfloat larger_floats(vfloat a, vfloat b) {
    vfloat_bits first = (vfloat_bits)(a > b);
    return (vfloat)((first & (vfloat_bits)a) | (~first & (vfloat_bits)b));
}
INLINE vfloat smaller_floats(vfloat a, vfloat b) { return -larger_floats(-a, -b); }
INLINE vfloat root_floats(vfloat x) {
    return (vfloat){sqrtf(x[0]), sqrtf(x[1]), sqrtf(x[2]), sqrtf(x[3])};
}
INLINE int lanes_above(vfloat x, float limit) {
    const vints above = x > limit;
    return (above[0] & 1) | (above[1] & 2) | (above[2] & 4) | (above[3] & 8);
}
INLINE vfloat to_floats(vdouble a, vdouble b) { return (vfloat){a[0], a[1], b[0], b[1]}; }
INLINE vdouble load_widened(const float *from) { return (vdouble){from[0], from[1]}; }
INLINE vdouble low_half(vfloat x) { return (vdouble){x[0], x[1]}; }
INLINE vdouble high_half(vfloat x) { return (vdouble){x[2], x[3]}; }
#endif

INLINE double highest(vdouble x) {
    double best = x[0];
    UNROLL for (int lane = 1; lane < DOUBLES; lane++) best = x[lane] > best ? x[lane] : best;
    return best;
}

INLINE vfloat magnitude_floats(vfloat x) { return (vfloat)((vfloat_bits)x & 0x7fffffff); }
/* a where x is negative, and otherwise b. */
INLINE vfloat by_sign(vfloat x, vfloat a, vfloat b) {
    vfloat_bits negative = (vfloat_bits)((vints)x >> 31);
    return (vfloat)((negative & (vfloat_bits)a) | (~negative & (vfloat_bits)b));
}
INLINE double total_floats(vfloat x) { return total(low_half(x) + high_half(x)); }

INLINE float total_in_float32(vfloat x) {
    typedef float four __attribute__((vector_size(16)));
    four parts[FLOATS / 4];
    memcpy(parts, &x, sizeof x);
    UNROLL for (int j = 1; j < FLOATS / 4; j++) parts[0] += parts[j];
    parts[0] += (four){parts[0][2], parts[0][3], parts[0][2], parts[0][3]};
    return parts[0][0] + parts[0][1];
}

INLINE void store_as_floats(float *to, vdouble x) {
    typedef float half __attribute__((vector_size(VECTOR_BYTES / 2)));
    half floats = __builtin_convertvector(x, half);
    memcpy(to, &floats, sizeof floats);
}

INLINE int all_lanes(vmask mask) { return lane_bits(mask) == (1u << DOUBLES) - 1; }

/* These give b where either is NaN. Unlike fmax and fmin, they are never calls. */
INLINE double greater(double a, double b) { return a > b ? a : b; }
INLINE double lesser(double a, double b) { return a < b ? a : b; }
INLINE ptrdiff_t fewer(ptrdiff_t a, ptrdiff_t b) { return a < b ? a : b; }

/* A bit for each lane that holds one of the `left` values that remain. */
INLINE unsigned real_lanes(ptrdiff_t left) { return (1u << fewer(DOUBLES, left)) - 1; }

/* The same values from an array that is not padded, and then zeros. */
INLINE vdouble load_first(const double *from, ptrdiff_t left) {
#if VECTOR_BYTES == 64
    return _mm512_maskz_loadu_pd(real_lanes(left), from);
#else
    vdouble x = {0};
    if (left >= DOUBLES) return load(from);
    for (int lane = 0; lane < left; lane++) x[lane] = from[lane];
    return x;
#endif
}
