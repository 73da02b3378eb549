// Step control for the methods that estimate their error and land on every sample.
// A method leaves its trial in scratch: the state, then each vector, then the shadow orbit's two.

constexpr int SHADOW_TRIAL = SIZE * (1 + VECTORS);
constexpr int TRIAL_ROWS = SHADOW_TRIAL + (SHADOW ? 2 * SIZE : 0);

// The squared error of a state, relative to the largest size that each component has had.
INLINE double state_error(const Orbit& orbit, const Vector& state, const Vector& error) {
    Vector relative;
#pragma unroll
    for (int i = 0; i < SIZE; ++i) {
        relative[i] = error[i] / fmax(fabs(state[i]), orbit[field::amplitude + i]);
    }
    return all_finite(state) ? dot(relative, relative) : not_a_number();
}

INLINE double vector_error(const Vector& vector, const Vector& error) {
    const double square = dot(vector, vector);
    return is_finite(square) ? dot(error, error) / fmax(square, TINY) : not_a_number();
}

template <class AnyFrame>
INLINE void accept(const Orbit& orbit, const AnyFrame& frame, Column trial) {
    store(frame.state(), model::wrapped(load(trial), orbit.constants()));
#pragma unroll 1
    for (int j = 0; j < frame.count; ++j) store(frame.vector(j), load(trial.from(SIZE * (1 + j))));
    frame.renormalise();
}

// Method::attempt returns the squared relative error, which grows as step^(2 * error_order).
template <class Method>
INLINE void adaptive_step(const Orbit& orbit) {
    const BaseFrame frame{orbit.record};
    const ShadowFrame shadow{orbit.record};
    const double target = orbit.next_sample(), remaining = orbit.time_until(target);
    const double pieces = fmax(ceil(remaining / orbit[field::step]), 1.0);
    const double step = remaining / pieces;
    const double tolerance = orbit.controls[control::tolerance];
    const double span = orbit.controls[control::span];

    double error = Method::attempt(orbit, frame, step, orbit.scratch) / (tolerance * tolerance);
    if constexpr (SHADOW) {
        // The shadow orbit shares the steps, and has a say only by being finite.
        error += 0.0 * Method::attempt(orbit, shadow, step, orbit.scratch.from(SHADOW_TRIAL));
    }
    // Step control needs few digits, and single precision is far cheaper on most GPUs.
    const float root = powf(static_cast<float>(error), -0.5f / Method::error_order);
    const double factor = fmin(fmax(SAFETY * root, MAX_SHRINKAGE), MAX_GROWTH);
    const Vector state = load(orbit.scratch);
    const bool accurate = error <= 1;
    const bool outside = accurate && model::escapes(state, orbit.now() + step, orbit.constants());
    const bool overshot = outside && step >= ESCAPE_RESOLUTION * span;
    orbit[field::step] = step * (overshot ? 0.5 : factor);

    if (accurate && !overshot) {
        accept(orbit, frame, orbit.scratch);
        if constexpr (SHADOW) accept(orbit, shadow, orbit.scratch.from(SHADOW_TRIAL));
#pragma unroll
        for (int i = 0; i < SIZE; ++i) {
            orbit[field::amplitude + i] = fmax(orbit[field::amplitude + i], fabs(state[i]));
        }
        orbit[field::elapsed] += step;
        if (outside) return orbit.end(status::escaped);
        if (pieces == 1) {
            orbit.arrive(target);
            return observe(orbit, target, track_energy(orbit, load(frame.state()), target));
        }
    }
    if (!(orbit[field::step] > UNDERFLOW_SHARE * fmax(orbit[field::elapsed], 1e-15 * span))) {
        orbit.end(status::failed);
    }
}
