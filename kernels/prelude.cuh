// Small helpers. NVRTC has no standard headers, so nothing is included anywhere.

#pragma nv_diag_suppress 177  // No run uses every generated constant.

#define INLINE __device__ __forceinline__

template <int Size>
struct Array {
    double items[Size > 0 ? Size : 1];
    INLINE double& operator[](int i) { return items[i]; }
    INLINE double operator[](int i) const { return items[i]; }
};

// One orbit's column of a structure of arrays. Neighbouring threads touch neighbouring addresses.
struct Column {
    double* first;
    long long stride;
    INLINE double& operator[](long long row) const { return first[row * stride]; }
    INLINE Column from(int row) const { return Column{first + row * stride, stride}; }
};

INLINE double not_a_number() { return __longlong_as_double(0x7ff8000000000000LL); }
INLINE bool is_finite(double x) { return x * 0.0 == 0.0; }

// Unlike fmax and fmin, these pass a NaN on.
INLINE double larger(double a, double b) { return a > b || a != a ? a : b; }
INLINE double smaller(double a, double b) { return a < b || a != a ? a : b; }

// The remainder with the sign of the divisor, and smaller than it.
INLINE double modulo(double x, double divisor) {
    double rest = fmod(x, divisor);
    if (divisor < 0 ? rest > 0 : rest < 0) rest += divisor;
    return fabs(rest) >= fabs(divisor) ? rest - divisor : rest;
}
