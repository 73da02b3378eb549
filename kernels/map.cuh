// One iteration of a map and of its tangent map.

// Tells whether all stays finite.
template <class AnyFrame>
INLINE bool iterate(const Orbit& orbit, const AnyFrame& frame) {
    Vector image;
    Entries entries;
    model::linearise(load(frame.state()), orbit.now(), orbit.constants(), image, entries);
    store(frame.state(), model::wrapped(image, orbit.constants()));
#pragma unroll 1
    for (int j = 0; j < frame.count; ++j) {
        store(frame.vector(j), model::tangent(entries, load(frame.vector(j))));
    }
    return frame.renormalise() && all_finite(image);
}

INLINE void take_step(const Orbit& orbit) {
    const double target = orbit.next_sample();
    bool finite = iterate(orbit, BaseFrame{orbit.record});
    if constexpr (SHADOW) finite = iterate(orbit, ShadowFrame{orbit.record}) && finite;
    orbit.arrive(target);
    const Vector state = load(orbit.record.from(field::state));
    if (all_finite(state) && model::escapes(state, target, orbit.constants())) {
        return orbit.end(status::escaped);
    }
    if (!finite) return orbit.end(status::failed);
    observe(orbit, target, Vector{});
}
