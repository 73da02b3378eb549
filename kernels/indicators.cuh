// The indicators' values at one sample. gpumap/cpu/indicators.py is the twin for SIMD lanes.
// Functions named after indicators also update their running sums.

struct Sample {
    Orbit orbit;
    BaseFrame frame;
    Vector flow;
    double time, interval;
    double log_norm;  // of the first deviation vector

    INLINE double li() const { return log_norm / time; }
    INLINE double lyapunov(int j) const { return orbit[field::log_stretch + j] / time; }

    INLINE double megno() const {
        const Column sums = orbit.record.from(field::megno_sums);
        const double log_integral = sums[1] + 0.5 * interval * (sums[0] + log_norm);
        const double y = 2 * (log_norm - log_integral / time);
        const double y_integral = sums[3] + 0.5 * interval * (sums[2] + y);
        sums[0] = log_norm;
        sums[1] = log_integral;
        sums[2] = y;
        sums[3] = y_integral;
        return y_integral / time;
    }

    // FLI, or with `orthogonal` OFLI: log10 of the largest norm so far.
    INLINE double peak(double so_far, bool orthogonal) const {
        const double speed = dot(flow, flow), inverse = speed > TINY ? 1 / speed : 0;
        double largest = 0;
#pragma unroll 1
        for (int j = 0; j < VECTORS; ++j) {
            double square = frame.square(j);
            if (orthogonal) {
                const Vector vector = frame.deviation(j);
                const Vector rest = add(vector, -dot(vector, flow) * inverse, flow);
                square = dot(rest, rest);
            }
            largest = fmax(largest, orbit[field::weight + j] * square);
        }
        return fmax(so_far, (orbit[field::log_top] + 0.5 * log(largest)) / LN_10);
    }

    // A Hamiltonian flow conserves the volume of all vectors, so the norms alone give that GALI.
    INLINE double log_gali(int order) const {
        const bool conserved = HAMILTONIAN && order == SIZE;
        double sum = 0, squares = 1;
#pragma unroll 1
        for (int j = 0; j < order; ++j) {
            sum += (conserved ? 0 : orbit[field::log_stretch + j]) - frame.log_scale(j);
            squares *= frame.square(j);
        }
        return sum - 0.5 * log(squares);
    }

    // From SALI = sin(a) * sqrt(2 / (1 + abs(cos(a)))), which cannot cancel.
    INLINE double log_sali() const {
        const double cosine = fabs(frame.column(1)[0]) / sqrt(frame.square(1));
        return log_gali(2) - 0.5 * log(0.5 + 0.5 * cosine);
    }

    INLINE double rli() const {
        const Column sums = orbit.record.from(field::rli_sums);
        sums[0] += fabs(ShadowFrame{orbit.record}.log_norm(0) - log_norm) / time;
        sums[1] += 1;
        return sums[0] / sums[1];
    }

    // Puts the stretching numbers in their bins, and keeps the sums that `sd` needs.
    INLINE void count_stretching() const {
        for (int j = 0; j < SPECTRA; ++j) {
            const double now = frame.log_norm(j);
            const double stretching = (now - orbit[field::ssn_log_norm + j]) / interval;
            orbit[field::ssn_log_norm + j] = now;
            const double place = (stretching - orbit.controls[control::ssn_low]) *
                                 orbit.controls[control::ssn_density];
            if (!(place >= 0 && place <= BINS)) {
                orbit[field::ssn_outside] += 1;
                continue;
            }
            const int row = field::spectrum + static_cast<int>(fmin(place, BINS - 1.0));
            if (SPECTRA == 2) {
                orbit[field::sd_sums + j] += 2 * orbit[row + j * BINS] + 1;
                orbit[field::sd_sums + 2] += orbit[row + (1 - j) * BINS];
            }
            orbit[row + j * BINS] += 1;
            orbit[field::ssn_inside + j] += 1;
        }
    }

    INLINE double sd() const {
        const Column sums = orbit.record.from(field::sd_sums);
        const double a = orbit[field::ssn_inside], b = orbit[field::ssn_inside + 1];
        const double square = sums[0] / (a * a) + sums[1] / (b * b) - 2 * sums[2] / (a * b);
        return sqrt(larger(square, 0) * orbit.controls[control::ssn_density]);
    }
};
