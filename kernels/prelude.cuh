// What the printed step builds on. NVRTC has no standard headers, so nothing is included.
// Compile with --fmad=false: every fused product is written out as fma, as on the CPU.

#pragma nv_diag_suppress 177, 550  // A step need not use all that is declared.

#define INLINE __device__ __forceinline__
#define CALLED __device__ __noinline__
#define ROLLED _Pragma("unroll 1")  // The Python source chooses what to unroll.
#define NOT_A_NUMBER from_bits(0x7ff8000000000000ULL)
#define ENDLESS from_bits(0x7ff0000000000000ULL)

INLINE unsigned long long bits_of(double x) { return __double_as_longlong(x); }
INLINE double from_bits(unsigned long long bits) { return __longlong_as_double(bits); }
INLINE unsigned bits_of(float x) { return __float_as_uint(x); }
INLINE float from_bits(unsigned bits) { return __uint_as_float(bits); }

// NVRTC would repeat a plain conversion at each use to save a register, but it takes the FP64 unit.
INLINE float to_single(double x) {
    float result = x;
#ifdef __CUDA_ARCH__
    asm("" : "+f"(result));
#endif
    return result;
}

// The bits of a control are the address of a field's table, which the host has put on the device.
INLINE const double* in_table(double address, double offset) {
    return reinterpret_cast<const double*>(bits_of(address)) + static_cast<long long>(offset);
}

template <class Real, int Count>
struct Several {
    Real value[Count];
};

// One orbit's record, or its arrays with run-time indices. A group's columns lie together, so that
// neighbouring threads touch neighbouring addresses, and every row is at a constant offset.
struct Column {
    double* first;
    INLINE double& operator[](long long row) const { return first[row * GROUP]; }
    INLINE float& single(int row) const { return reinterpret_cast<float&>((*this)[row]); }
};

// Comparisons of doubles, made on their bits. They spare a kernel in single precision the FP64
// unit, which is 32 to 64 times as slow on a consumer GPU.
constexpr unsigned long long INFINITY_BITS = 0x7ff0000000000000ULL;
INLINE bool is_nan(double x) { return bits_of(x) << 1 > INFINITY_BITS << 1; }
INLINE bool is_finite(double x) { return bits_of(x) << 1 < INFINITY_BITS << 1; }
INLINE bool is_exactly(double x, double constant) {
    return constant == 0 ? bits_of(x) << 1 == 0 : bits_of(x) == bits_of(constant);
}
INLINE long long rank_of(double x) {
    const long long size = bits_of(x) << 1 >> 1;
    return static_cast<long long>(bits_of(x)) < 0 ? -size : size;
}
INLINE bool are_numbers(double x, double y) { return !is_nan(x) & !is_nan(y); }
INLINE bool are_equal(double x, double y) { return are_numbers(x, y) & (rank_of(x) == rank_of(y)); }
INLINE bool is_less(double x, double y) { return are_numbers(x, y) & (rank_of(x) < rank_of(y)); }
INLINE bool is_less_equal(double x, double y) {
    return are_numbers(x, y) & (rank_of(x) <= rank_of(y));
}
