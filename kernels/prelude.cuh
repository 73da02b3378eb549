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

// The bits of a control are the address of a field's table, which the host has put on the device.
INLINE const double* in_table(double address, double offset) {
    return reinterpret_cast<const double*>(bits_of(address)) + static_cast<long long>(offset);
}

template <class Real, int Count>
struct Several {
    Real value[Count];
};

// One orbit's column of the tile. Neighbouring threads touch neighbouring addresses.
struct Column {
    double* first;
    long long stride;
    INLINE double& operator[](int row) const { return first[row * stride]; }
    INLINE float& single(int row) const { return reinterpret_cast<float&>((*this)[row]); }
};

// One thread's arrays with run-time indices. A block's columns lie together, so that the stride is
// a constant.
struct Scratch {
    double* first;
    INLINE double& operator[](int row) const { return first[row * BLOCK_SIZE]; }
    INLINE float& single(int row) const { return reinterpret_cast<float&>((*this)[row]); }
};
