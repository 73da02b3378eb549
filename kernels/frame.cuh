// A state with its deviation vectors, kept in range and, if needed, as an orthonormal frame.

template <bool Shadow>
struct Frame {
    static constexpr int count = Shadow ? 1 : VECTORS;
    static constexpr bool factored = FACTORED && !Shadow;
    Column record;

    INLINE Column state() const { return record.from(Shadow ? field::shadow_state : field::state); }

    INLINE Column vector(int j) const {
        return record.from((Shadow ? field::shadow_vectors : field::vectors) + j * SIZE);
    }

    INLINE double& log_scale(int j) const {
        return record[(Shadow ? field::shadow_log_scale : field::log_scale) + j];
    }

    // What has the norm of deviation vector j, but for its scale.
    static constexpr int column_size = factored ? VECTORS : SIZE;
    INLINE Column column(int j) const {
        return factored ? record.from(field::triangle + j * VECTORS) : vector(j);
    }

    INLINE double square(int j) const {
        double sum = 0;
        for (int i = 0; i < column_size; ++i) sum += column(j)[i] * column(j)[i];
        return sum;
    }

    INLINE double log_norm(int j) const { return log_scale(j) + 0.5 * log(square(j)); }

    // Deviation vector j, but for its scale.
    INLINE Vector deviation(int j) const {
        if (!factored) return load(vector(j));
        Vector sum{};
#pragma unroll 1
        for (int i = 0; i <= j; ++i) sum = add(sum, column(j)[i], load(vector(i)));
        return sum;
    }

    // Brings the vectors into range, and tells whether they are finite.
    INLINE bool renormalise() const {
        if (factored) factor();
        bool stray = false, finite = true;
#pragma unroll 1
        for (int j = 0; j < count; ++j) {
            const double size = square(j);
            stray = stray || size > SQUARE_BOUND || size < 1 / SQUARE_BOUND;
            finite = finite && is_finite(size);
        }
        if (stray) rescale();
        return finite;
    }

    INLINE void rescale() const {
        double top = not_a_number();
#pragma unroll 1
        for (int j = 0; j < count; ++j) {
            const double size = square(j), inverse = 1 / sqrt(larger(size, TINY));
            for (int i = 0; i < column_size; ++i) column(j)[i] *= inverse;
            log_scale(j) += 0.5 * log(size);
            top = fmax(top, log_scale(j));
        }
        if (!WEIGHTED || Shadow) return;
        record[field::log_top] = top;
#pragma unroll 1
        for (int j = 0; j < count; ++j) {
            record[field::weight + j] = exp(fmax(2 * (log_scale(j) - top), -600.0));
        }
    }

    // Modified Gram-Schmidt. Each change of the frame is undone in the triangle.
    INLINE void factor() const {
#pragma unroll 1
        for (int j = 0; j < count; ++j) {
            Vector v = load(vector(j));
            double size = dot(v, v);
#pragma unroll 1
            for (int pass = 0; pass < MAX_PASSES; ++pass) {
#pragma unroll 1
                for (int i = 0; i < j; ++i) {
                    const Vector earlier = load(vector(i));
                    const double share = dot(earlier, v);
                    v = add(v, -share, earlier);
                    for (int k = j; k < count; ++k) column(k)[i] += share * column(k)[j];
                }
                const double before = size;
                size = dot(v, v);
                if (!(size < REORTHOGONALISE * before)) break;
            }
            const double length = sqrt(size);
            store(vector(j), add(Vector{}, 1 / larger(length, TINY), v));
            for (int k = j; k < count; ++k) column(k)[j] *= length;
            record[field::log_stretch + j] += log(length);
        }
    }
};

using BaseFrame = Frame<false>;
using ShadowFrame = Frame<true>;
