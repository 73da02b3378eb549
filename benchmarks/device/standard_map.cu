// The standard map with K = 0.9 and its largest Lyapunov exponent. The vector is renormalised only
// after every 16 iterations, which spares most logarithms.
extern "C" __global__ void follow(double* numbers, long long count, long long t_max) {
    const long long i = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (i >= count) return;
    const double K = 0.9, TURN = 6.283185307179586;
    double x = numbers[i], p = numbers[count + i], dx = 1, dp = 0, growth = 0;
    for (int t = 1; t <= t_max; ++t) {
        double sine, cosine;
        sincos(x, &sine, &cosine);
        p += K * sine, dp += K * cosine * dx;
        x += p, dx += dp;
        x -= TURN * floor(x * (1 / TURN));
        if (t % 16 == 0 || t == t_max) {
            const double norm = sqrt(dx * dx + dp * dp), shrink = 1 / norm;
            dx *= shrink, dp *= shrink, growth += log(norm);
        }
    }
    numbers[i] = x, numbers[count + i] = p, numbers[2 * count + i] = growth / t_max;
    // An iteration takes 8 instructions, its sine and cosine about 22, and its share of a norm 3.
    numbers[3 * count + i] = t_max * 33.0;
}
