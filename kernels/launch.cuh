// The kernels that the host launches, each with one thread an orbit.
// Every whole number is a long long, as which CuPy passes numpy.int64.

INLINE long long thread_index() {
    return static_cast<long long>(blockIdx.x) * BLOCK_SIZE + threadIdx.x;
}

// Takes up to `budget` steps of each orbit. A finished orbit is masked by its status.
extern "C" __global__ void __launch_bounds__(BLOCK_SIZE)
advance(double* __restrict__ records, double* __restrict__ scratch,
        const double* __restrict__ controls, long long count, long long budget) {
    const long long index = thread_index();
    if (index >= count) return;
    Column record{records + index, count};
    const Scratch own{scratch + (index - threadIdx.x) * SCRATCH_ROWS + threadIdx.x};
    // During a launch, fields of single precision are floats within their slots.
    each_single([&](int first, int size) {
        ROLLED for (int row = first; row < first + size; ++row) record.single(row) = record[row];
    });
    ROLLED for (long long done = 0; done < budget && record[field::status_] == RUNNING; ++done) {
#ifdef __CUDA_ARCH__
        // Hides that the stride is constant, or every row's address would be kept in registers.
        asm volatile("" : "+l"(record.stride));
#endif
        take_step(record, own, controls);
    }
    each_single([&](int first, int size) {
        ROLLED for (int row = first; row < first + size; ++row) record[row] = record.single(row);
    });
}

// Compaction: packs the chosen columns, so that warps are full and their loads coalesce.
extern "C" __global__ void __launch_bounds__(BLOCK_SIZE)
gather(const double* records, const long long* chosen, double* packed, long long count,
       long long chosen_count, long long rows) {
    const long long index = thread_index();
    if (index >= chosen_count) return;
    const long long column = chosen[index];
    for (long long row = 0; row < rows; ++row) {
        packed[row * chosen_count + index] = records[row * count + column];
    }
}
