// Prince and Dormand's Runge-Kutta pair of orders 8 and 7.
// Thirteen stages of the whole system do not fit the registers. So the orbit goes first and
// leaves each stage's Jacobian entries, and the deviation vectors follow one at a time.

// Thirteen inlined copies of a large model would outgrow the instruction cache.
__device__ __noinline__ void linearise_by_call(const Vector& state, double time, Column constants,
                                               Vector& slope, Entries& entries) {
    model::linearise(state, time, constants, slope, entries);
}

struct Dopri8 {
    static constexpr int error_order = 8;

    // Unrolled in full, so that the tableau's zeros vanish and the stages live in registers.
    template <class Slope>
    static INLINE void runge_kutta(Vector& x, Vector& error, double step, Slope slope_at) {
        Vector slopes[STAGES];
#pragma unroll
        for (int stage = 0; stage < STAGES; ++stage) {
            Vector sum{};
#pragma unroll
            for (int j = 0; j < stage; ++j) {
                if (RK_A[stage][j] != 0) sum = add(sum, RK_A[stage][j], slopes[j]);
            }
            slopes[stage] = slope_at(stage, stage ? add(x, step, sum) : x);
        }
        Vector sum{}, difference{};
#pragma unroll
        for (int j = 0; j < STAGES; ++j) {
            if (RK_B[j] != 0) sum = add(sum, RK_B[j], slopes[j]);
            if (RK_ERROR[j] != 0) difference = add(difference, RK_ERROR[j], slopes[j]);
        }
        x = add(x, step, sum);
        error = add(Vector{}, step, difference);
    }

    template <class AnyFrame>
    static INLINE double attempt(const Orbit& orbit, const AnyFrame& frame, double step,
                                 Column trial) {
        Entries jacobians[STAGES];
        const double now = orbit.now();
        Vector x = load(frame.state()), error;
        runge_kutta(x, error, step, [&](int stage, const Vector& state) {
            const double time = now + RK_C[stage] * step;
            Vector slope;
            if constexpr (LARGE_MODEL) {
                linearise_by_call(state, time, orbit.constants(), slope, jacobians[stage]);
            } else {
                model::linearise(state, time, orbit.constants(), slope, jacobians[stage]);
            }
            return slope;
        });
        store(trial, x);
        double worst = state_error(orbit, x, error);
#pragma unroll 1
        for (int j = 0; j < frame.count; ++j) {
            x = load(frame.vector(j));
            runge_kutta(x, error, step, [&](int stage, const Vector& vector) {
                return model::tangent(jacobians[stage], vector);
            });
            store(trial.from(SIZE * (1 + j)), x);
            worst = larger(worst, vector_error(x, error));
        }
        return worst;
    }
};

INLINE void take_step(const Orbit& orbit) { adaptive_step<Dopri8>(orbit); }
