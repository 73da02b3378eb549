// The kernels that the host launches, each with one thread an orbit.
// Every whole number is a long long, as which CuPy passes numpy.int64.

INLINE long long thread_index() {
    return static_cast<long long>(blockIdx.x) * blockDim.x + threadIdx.x;
}

// Takes up to `budget` steps of each orbit. A finished orbit is masked by its status.
extern "C" __global__ void __launch_bounds__(BLOCK_SIZE)
advance(double* records, double* scratch, const double* controls, long long count,
        long long budget) {
    const long long index = thread_index();
    if (index >= count) return;
    Orbit orbit{{records + index, count}, {scratch + index, count}, controls};
#pragma unroll 1
    for (long long done = 0; done < budget && orbit.running(); ++done) {
#ifdef __CUDA_ARCH__
        // Hides that the stride is constant, or every row's address would be kept in registers.
        asm volatile("" : "+l"(orbit.record.stride));
        orbit.scratch.stride = orbit.record.stride;
#endif
        take_step(orbit);
    }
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
