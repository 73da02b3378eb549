// Gragg's midpoint rule, extrapolated to zero step. The order is fixed, so warps stay in step.
// Arrays hold the state, then each vector, as changes from the start: that rounds less.

struct BulirschStoer {
    static constexpr int error_order = 2 * COLUMNS - 1;

    template <class AnyFrame>
    static INLINE double attempt(const Orbit& orbit, const AnyFrame& frame, double step,
                                 Column trial) {
        constexpr int parts = 1 + AnyFrame::count;
        const Column errors = orbit.scratch.from(TRIAL_ROWS);
        const double now = orbit.now();
        const auto start = [&](int part) { return load(part ? frame.vector(part - 1) : frame.state()); };
        for (int i = 0; i < parts * SIZE; ++i) trial[i] = errors[i] = 0;

#pragma unroll 1
        for (int column = 0; column < COLUMNS; ++column) {
            const double substep = step / SUBSTEPS[column];
            Vector older[parts] = {}, newer[parts] = {};
#pragma unroll 1
            for (int taken = 0; taken < SUBSTEPS[column]; ++taken) {
                Vector slope;
                Entries entries;
                model::linearise(add(start(0), 1, newer[0]), now + taken * substep,
                                 orbit.constants(), slope, entries);
#pragma unroll VECTOR_UNROLL
                for (int part = 0; part < parts; ++part) {
                    if (part) slope = model::tangent(entries, add(start(part), 1, newer[part]));
                    const Vector next = add(older[part], taken ? 2 * substep : substep, slope);
                    older[part] = newer[part];
                    newer[part] = next;
                }
            }
#pragma unroll VECTOR_UNROLL
            for (int part = 0; part < parts; ++part) {
                const Column total = trial.from(part * SIZE), error = errors.from(part * SIZE);
                store(total, add(load(total), COLUMN_WEIGHTS[column], newer[part]));
                store(error, add(load(error), COLUMN_ERRORS[column], newer[part]));
            }
        }

        double worst = 0;
#pragma unroll 1
        for (int part = 0; part < parts; ++part) {
            const Vector x = add(start(part), 1, load(trial.from(part * SIZE)));
            const Vector error = load(errors.from(part * SIZE));
            store(trial.from(part * SIZE), x);
            worst = larger(worst, part ? vector_error(x, error) : state_error(orbit, x, error));
        }
        return worst;
    }
};

INLINE void take_step(const Orbit& orbit) { adaptive_step<BulirschStoer>(orbit); }
