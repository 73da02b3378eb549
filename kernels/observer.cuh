// What happens at a sample: energy error, indicators, saturation, history and the orbit's end.

// Updates the energy error, and returns the flow.
INLINE Vector track_energy(const Orbit& orbit, const Vector& state, double time) {
    Vector flow;
    Entries unused;
    model::linearise(state, time, orbit.constants(), flow, unused);
    if (CONSERVES_ENERGY) {
        const double drift = fabs(model::energy(state, orbit.constants()) - orbit[field::energy]);
        orbit[field::energy_drift] = larger(drift, orbit[field::energy_drift]);
    }
    return flow;
}

// Updates the indicators from this number on, and tells whether all of them have saturated.
template <int Number>
INLINE bool update_indicators(const Sample& sample) {
    if constexpr (Number == INDICATORS) {
        return INDICATORS > 0;
    } else {
        constexpr Indicator it = indicator(Number);
        const Column value = sample.orbit.record.from(field::values + it.slot);
        double& saturated_at = sample.orbit[field::saturated_at + Number];
        if (!is_finite(saturated_at)) {
            if constexpr (it.kind == Kind::li) value[0] = sample.li();
            if constexpr (it.kind == Kind::megno) value[0] = sample.megno();
            if constexpr (it.kind == Kind::fli) value[0] = sample.peak(value[0], false);
            if constexpr (it.kind == Kind::ofli) value[0] = sample.peak(value[0], true);
            if constexpr (it.kind == Kind::sali) value[0] = sample.log_sali();
            if constexpr (it.kind == Kind::gali) value[0] = sample.log_gali(it.vectors);
            if constexpr (it.kind == Kind::rli) value[0] = sample.rli();
            if constexpr (it.kind == Kind::sd) value[0] = sample.sd();
            if constexpr (it.kind == Kind::lyapunov) {
                for (int j = 0; j < SIZE; ++j) value[j] = sample.lyapunov(j);
            }
            // The limit is NaN, and so never reached, for an indicator that does not saturate.
            const double limit = sample.orbit.controls[control::limits + Number];
            if (it.decays ? value[0] <= limit : value[0] >= limit) saturated_at = sample.time;
        }
        const bool rest = update_indicators<Number + 1>(sample);
        return rest && is_finite(saturated_at);
    }
}

INLINE void write_history(const Orbit& orbit) {
    const double sample = orbit[field::sample], every = orbit.controls[control::record_every];
    const double number = floor(sample / every);
    if (number * every != sample) return;
    const long long first = field::history + (static_cast<long long>(number) - 1) * HISTORY_WIDTH;
    for (int i = 0; i < HISTORY_WIDTH; ++i) orbit.record[first + i] = orbit[field::values + i];
}

// Takes the sample. The frames are renormalised, and the energy is tracked.
INLINE void observe(const Orbit& orbit, double time, const Vector& flow) {
    const BaseFrame frame{orbit.record};
    const double log_norm = VECTORS > 0 ? frame.log_norm(0) : 0;
    const Sample sample{orbit, frame, flow, time, time - orbit[field::time], log_norm};
    sample.count_stretching();
    const bool all_saturated = update_indicators<0>(sample);
    orbit[field::time] = time;
    store(orbit.record.from(field::seen), load(frame.state()));
    if (time >= orbit[field::stop]) orbit[field::status] = status::completed;
    if (all_saturated) orbit[field::status] = status::saturated;
    if (time == orbit.next_whole_sample()) {
        orbit[field::sample] += 1;
        if (HISTORY_WIDTH > 0) write_history(orbit);
    }
}
