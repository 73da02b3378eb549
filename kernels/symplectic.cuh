// Blanes and Moan's splitting of order 6 for H = T(p) + V(q, t), with its exact tangent map.

constexpr int HALF = SIZE / 2;

// A frame's state and vectors, held in registers as far as they fit.
template <class AnyFrame>
struct Body {
    AnyFrame frame;
    Vector state, vectors[AnyFrame::count > 0 ? AnyFrame::count : 1];

    INLINE void take() {
        state = load(frame.state());
#pragma unroll VECTOR_UNROLL
        for (int j = 0; j < frame.count; ++j) vectors[j] = load(frame.vector(j));
    }

    // Moves the coordinates (First = 0, a drift) or the momenta (a kick) for the given time.
    // The compiler drops the half of the model that is not needed.
    template <int First>
    INLINE void shear(double length, double time, Column constants) {
        Vector slope;
        Entries entries;
        model::linearise(state, time, constants, slope, entries);
#pragma unroll
        for (int i = First; i < First + HALF; ++i) state[i] += length * slope[i];
#pragma unroll VECTOR_UNROLL
        for (int j = 0; j < frame.count; ++j) {
            slope = model::tangent(entries, vectors[j]);
#pragma unroll
            for (int i = First; i < First + HALF; ++i) vectors[j][i] += length * slope[i];
        }
    }

    // Returns the steps taken: fewer than planned after an escape.
    INLINE int advance(const Orbit& orbit, double step, int planned, bool may_escape) {
        const Column constants = orbit.constants();
        double time = orbit.now();
        int taken = 0;
        shear<HALF>(KICKS[0] * step, time, constants);
        for (bool moving = true; moving;) {
#pragma unroll 1
            for (int stage = 0; stage < STAGES; ++stage) {
                time += DRIFTS[stage] * step;
                shear<0>(DRIFTS[stage] * step, time, constants);
                double weight = KICKS[stage + 1];
                if (stage == STAGES - 1) {
                    moving = ++taken < planned &&
                             !(may_escape && model::escapes(state, time, constants));
                    // The last kick of a step and the first of the next are one.
                    if (moving) weight *= 2;
                }
                shear<HALF>(weight * step, time, constants);
            }
        }
        return taken;
    }

    // Tells whether all is finite.
    INLINE bool put_back(Column constants) const {
        store(frame.state(), model::wrapped(state, constants));
#pragma unroll VECTOR_UNROLL
        for (int j = 0; j < frame.count; ++j) store(frame.vector(j), vectors[j]);
        return frame.renormalise() && all_finite(state);
    }
};

// Whether the energy error exceeds the bound plus what rounding alone explains.
INLINE bool breaks_energy_bound(const Orbit& orbit, const Vector& state, const Vector& flow,
                                int steps) {
    Vector terms;
#pragma unroll
    for (int i = 0; i < SIZE; ++i) terms[i] = state[i] * flow[(i + HALF) % SIZE];
    const double energy = orbit[field::energy];
    orbit[field::energy_noise] += steps * (energy * energy + dot(terms, terms));
    const double excess = larger(orbit[field::energy_drift] - orbit[field::energy_bound], 0);
    return !(excess * excess <= ROUNDING_VARIANCE * orbit[field::energy_noise]);
}

INLINE void take_step(const Orbit& orbit) {
    const double target = orbit.next_sample(), remaining = orbit.time_until(target);
    const double pieces = fmax(ceil(remaining / orbit[field::step] - 1e-3), 1.0);
    const double step = remaining / pieces;
    const int planned = static_cast<int>(fmin(pieces, 1.0 * STEPS_PER_CHECK));

    Body<BaseFrame> body{{orbit.record}};
    body.take();
    const int taken = body.advance(orbit, step, planned, true);
    bool sound = body.put_back(orbit.constants());
    if constexpr (SHADOW) {
        Body<ShadowFrame> shadow{{orbit.record}};
        shadow.take();
        shadow.advance(orbit, step, taken, false);
        sound = shadow.put_back(orbit.constants()) && sound;
    }
    orbit[field::elapsed] += taken * step;
    if (taken == pieces) orbit.arrive(target);

    const Vector state = load(body.frame.state());
    const Vector flow = track_energy(orbit, state, orbit.now());
    if (CONSERVES_ENERGY && breaks_energy_bound(orbit, state, flow, taken)) sound = false;
    if (!sound) {
        const bool can_refine = CONSERVES_ENERGY && is_finite(orbit[field::energy_bound]);
        return orbit.end(can_refine ? status::redo : status::failed);
    }
    if (model::escapes(state, orbit.now(), orbit.constants())) return orbit.end(status::escaped);
    if (taken == pieces) observe(orbit, target, flow);
}
