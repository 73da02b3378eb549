// Henon-Heiles with MEGNO, as one would write it for a single paper: the splitting of Blanes and
// Moan with two steps to a unit of time, and one deviation vector. KICK and DRIFT come before.
extern "C" __global__ void follow(double* numbers, long long count, long long t_max) {
    const long long i = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (i >= count) return;
    double x = numbers[i], y = numbers[count + i];
    double px = numbers[2 * count + i], py = numbers[3 * count + i];
    double dx = 1, dy = 0, dpx = 0, dpy = 0;
    double growth = 0, growth_integral = 0, megno = 0, megno_integral = 0;
    for (int t = 1; t <= t_max; ++t) {
        for (int step = 0; step < 2; ++step) {
#pragma unroll
            for (int stage = 0; stage < 12; ++stage) {
                const double kick = 0.5 * KICK[stage], xx = 1 + 2 * y, xy = 2 * x, yy = 1 - 2 * y;
                px -= kick * (x * xx);
                py -= kick * (y + x * x - y * y);
                dpx -= kick * (xx * dx + xy * dy);
                dpy -= kick * (xy * dx + yy * dy);
                if (stage == 11) break;
                const double drift = 0.5 * DRIFT[stage];
                x += drift * px, y += drift * py, dx += drift * dpx, dy += drift * dpy;
            }
        }
        const double norm = sqrt(dx * dx + dy * dy + dpx * dpx + dpy * dpy), shrink = 1 / norm;
        dx *= shrink, dy *= shrink, dpx *= shrink, dpy *= shrink;
        const double gain = log(norm), before = megno;
        growth_integral += growth + 0.5 * gain;
        growth += gain;
        megno = 2 * (growth - growth_integral / t);
        megno_integral += 0.5 * (before + megno);
    }
    numbers[i] = x, numbers[count + i] = y, numbers[2 * count + i] = px, numbers[3 * count + i] = py;
    numbers[4 * count + i] = megno_integral / t_max;
    // A kick takes 14 instructions, a drift 4, and a sample about 70.
    numbers[5 * count + i] = t_max * (24 * 14 + 22 * 4 + 70.0);
}
