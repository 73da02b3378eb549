// The kernels that the host launches, each with one thread an orbit.
// Every whole number is a long long, as which CuPy passes numpy.int64.
//
// A `tile` has the host's layout, with one row a slot. `packed` holds some of its orbits, as the
// columns of one block after another.

INLINE long long thread_index() {
    return static_cast<long long>(blockIdx.x) * BLOCK_SIZE + threadIdx.x;
}

INLINE Column own_column(double* packed, long long rows) {
    return {packed + (thread_index() - threadIdx.x) * rows + threadIdx.x};
}

// Takes up to `budget` steps of each orbit. `heads` gets all statuses, and then all times.
extern "C" __global__ void __launch_bounds__(BLOCK_SIZE)
advance(double* __restrict__ packed, double* __restrict__ scratch,
        const double* __restrict__ controls, double* __restrict__ heads, long long count,
        long long rows, long long budget) {
    const long long index = thread_index();
    if (index >= count) return;
    const Column record = own_column(packed, rows), own = own_column(scratch, SCRATCH_ROWS);
    // During a launch, fields of single precision are floats within their slots.
    each_single([&](int first, int size) {
        ROLLED for (int row = first; row < first + size; ++row) record.single(row) = record[row];
    });
    ROLLED for (int left = budget; left > 0 && is_exactly(record[STATUS_ROW], RUNNING); --left) {
        take_step(record, own, controls);
    }
    each_single([&](int first, int size) {
        ROLLED for (int row = first; row < first + size; ++row) record[row] = record.single(row);
    });
    heads[index] = record[STATUS_ROW];
    heads[count + index] = record[TIME_ROW];
}

// Packs the chosen orbits together, so that warps are full.
extern "C" __global__ void __launch_bounds__(BLOCK_SIZE)
pack(const double* tile, const long long* chosen, double* packed, long long count, long long rows,
     long long width) {
    if (thread_index() >= count) return;
    const Column record = own_column(packed, rows);
    for (int row = 0; row < rows; ++row) record[row] = tile[row * width + chosen[thread_index()]];
}

extern "C" __global__ void __launch_bounds__(BLOCK_SIZE)
unpack(double* tile, const long long* chosen, double* packed, long long count, long long rows,
       long long width) {
    if (thread_index() >= count) return;
    const Column record = own_column(packed, rows);
    for (int row = 0; row < rows; ++row) tile[row * width + chosen[thread_index()]] = record[row];
}
