// The kernels that the host launches, each with one thread an orbit.
// Every whole number is a long long, as which CuPy passes numpy.int64.
//
// A `tile` has the host's layout, with one row a slot. `packed` holds some of its orbits, as the
// columns of one group after another.

INLINE long long thread_index() {
    return static_cast<long long>(blockIdx.x) * blockDim.x + threadIdx.x;
}

INLINE Column column(double* packed, long long index, long long rows) {
    const long long within = index & (GROUP - 1);
    return {packed + (index - within) * rows + within};
}

// Takes up to `budget` steps of each orbit. `heads` gets all statuses, then all times, and then twice
// the steps that each orbit took, plus 1 if it goes on. The host mostly needs only that last row.
// Without the 1 below, the compiler may save registers by spilling.
extern "C" __global__ void __launch_bounds__(LARGEST_BLOCK, 1)
advance(double* __restrict__ packed, double* __restrict__ scratch,
        const double* __restrict__ controls, double* __restrict__ heads, long long count,
        long long rows, long long budget) {
    const long long index = thread_index();
    if (index >= count) return;
    const Column record = column(packed, index, rows), own = column(scratch, index, SCRATCH_ROWS);
    // During a launch, fields of single precision are floats within their slots.
    each_single([&](int first, int size) {
        ROLLED for (int row = first; row < first + size; ++row) record.single(row) = record[row];
    });
    Held held;
    held.load(record);
    int steps = 0;
    ROLLED for (; steps < int(budget) && is_exactly(held.status(record), RUNNING); ++steps) {
        take_step(held, record, own, controls);
    }
    held.store(record);
    each_single([&](int first, int size) {
        ROLLED for (int row = first; row < first + size; ++row) record[row] = record.single(row);
    });
    heads[index] = record[STATUS_ROW];
    heads[count + index] = record[TIME_ROW];
    heads[2 * count + index] = 2LL * steps + is_exactly(held.status(record), RUNNING);
}

// Each of `count` orbits has a thread for each slice of its rows, as a history may have millions.
template <class Copy>
INLINE void each_slot(double* tile, const long long* chosen, double* packed, long long count,
                      long long rows, long long width, Copy copy) {
    const long long index = thread_index() % count, first = thread_index() / count * ROWS_IN_SLICE;
    const Column record = column(packed, index, rows);
    double* const in_tile = tile + chosen[index];
    for (long long row = first; row < first + ROWS_IN_SLICE && row < rows; ++row) {
        copy(in_tile[row * width], record[row]);
    }
}

// Packs the chosen orbits together, so that warps are full.
extern "C" __global__ void pack(double* tile, const long long* chosen, double* packed,
                                long long count, long long rows, long long width) {
    each_slot(tile, chosen, packed, count, rows, width, [](double& from, double& to) { to = from; });
}

extern "C" __global__ void unpack(double* tile, const long long* chosen, double* packed,
                                  long long count, long long rows, long long width) {
    each_slot(tile, chosen, packed, count, rows, width, [](double& to, double& from) { to = from; });
}
