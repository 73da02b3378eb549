// One thread's orbit. Its record stays in device memory, which leaves the registers to the step.

using Vector = Array<SIZE>;
using Entries = Array<ENTRIES>;

INLINE Vector load(Column column) {
    Vector x;
#pragma unroll
    for (int i = 0; i < SIZE; ++i) x[i] = column[i];
    return x;
}

INLINE void store(Column column, const Vector& x) {
#pragma unroll
    for (int i = 0; i < SIZE; ++i) column[i] = x[i];
}

INLINE double dot(const Vector& a, const Vector& b) {
    double sum = 0;
#pragma unroll
    for (int i = 0; i < SIZE; ++i) sum += a[i] * b[i];
    return sum;
}

// x + factor * y
INLINE Vector add(const Vector& x, double factor, const Vector& y) {
    Vector sum;
#pragma unroll
    for (int i = 0; i < SIZE; ++i) sum[i] = x[i] + factor * y[i];
    return sum;
}

INLINE bool all_finite(const Vector& x) { return dot(x, Vector{}) == 0.0; }

struct Orbit {
    Column record;
    Column scratch;
    const double* controls;

    INLINE double& operator[](int row) const { return record[row]; }
    INLINE Column constants() const { return record.from(field::constants); }
    INLINE bool running() const { return record[field::status] == status::unfinished; }
    INLINE double now() const { return record[field::anchor] + record[field::elapsed]; }

    INLINE double next_whole_sample() const {
        return __dmul_rn(record[field::sample] + 1, controls[control::dt]);
    }

    INLINE double next_sample() const { return fmin(next_whole_sample(), record[field::stop]); }

    INLINE double time_until(double time) const {
        return time - record[field::anchor] - record[field::elapsed];
    }

    INLINE void arrive(double time) const {
        record[field::anchor] = time;
        record[field::elapsed] = 0;
    }

    // Ends the orbit between two samples.
    INLINE void end(double code) const {
        record[field::status] = code;
        record[field::time] = now();
        store(record.from(field::seen), load(record.from(field::state)));
    }
};
