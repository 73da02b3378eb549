// The Lorenz system for many values of rho, by the adaptive pair of Prince and Dormand. Its
// coefficients A, B8 and B7 come before, and so does TOLERANCE.
extern "C" __global__ void follow(double* numbers, long long count, long long t_max) {
    const long long i = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (i >= count) return;
    double u[3] = {numbers[i], numbers[count + i], numbers[2 * count + i]};
    const double rho = numbers[3 * count + i];
    double t = 0, step = 0.01, attempts = 0;
    while (t < t_max) {
        step = fmin(step, t_max - t);
        double k[13][3], next[3], error = 0;
#pragma unroll
        for (int stage = 0; stage < 13; ++stage) {
            double v[3];
#pragma unroll
            for (int n = 0; n < 3; ++n) {
                double slope = 0;
#pragma unroll
                for (int j = 0; j < stage; ++j) {
                    if (A[13 * stage + j] != 0) slope += A[13 * stage + j] * k[j][n];
                }
                v[n] = u[n] + step * slope;
            }
            k[stage][0] = 10 * (v[1] - v[0]);
            k[stage][1] = v[0] * (rho - v[2]) - v[1];
            k[stage][2] = v[0] * v[1] - 8.0 / 3 * v[2];
        }
#pragma unroll
        for (int n = 0; n < 3; ++n) {
            double slope = 0, gap = 0;
#pragma unroll
            for (int j = 0; j < 13; ++j) {
                if (B8[j] != 0) slope += B8[j] * k[j][n], gap += (B8[j] - B7[j]) * k[j][n];
            }
            next[n] = u[n] + step * slope;
            error = fmax(error, fabs(step * gap) / (TOLERANCE * (1 + fabs(next[n]))));
        }
        if (error <= 1) t += step, u[0] = next[0], u[1] = next[1], u[2] = next[2];
        step *= fmin(5.0, fmax(0.2, 0.9 / sqrt(sqrt(sqrt(error)))));
        ++attempts;
    }
    numbers[i] = u[0], numbers[count + i] = u[1], numbers[2 * count + i] = u[2];
    // The sums take 270 instructions, the 13 stages 6 each, and the control about 70.
    numbers[4 * count + i] = attempts * (270 + 13 * 6 + 70);
}
