// Lets g++ build the CUDA source for the host, and runs a grid of threads one after another.

#include <math.h>

#include <cstring>
#include <type_traits>
#include <utility>

#define __device__
#define __global__
#define __constant__
#define __forceinline__ inline
#define __noinline__
#define __launch_bounds__(...)

static thread_local struct { unsigned x; } blockIdx, blockDim, threadIdx;

template <class To, class From>
To same_bits(From value) {
    To result;
    std::memcpy(&result, &value, sizeof result);
    return result;
}

#define __ldg(address) (*(address))
#define __double_as_longlong same_bits<long long, double>
#define __longlong_as_double same_bits<double, long long>
#define __float_as_uint same_bits<unsigned, float>
#define __uint_as_float same_bits<float, unsigned>

template <class... Types, std::size_t... Numbers>
void call_kernel(void (*kernel)(Types...), void** arguments, std::index_sequence<Numbers...>) {
    kernel(*static_cast<Types*>(arguments[Numbers])...);
}

// Backwards, as threads must not count on any order.
template <class... Types>
void run_grid(void (*kernel)(Types...), unsigned blocks, unsigned threads, void** arguments) {
    blockDim.x = threads;
    for (blockIdx.x = blocks; blockIdx.x-- > 0;) {
        for (threadIdx.x = threads; threadIdx.x-- > 0;) {
            call_kernel(kernel, arguments, std::index_sequence_for<Types...>{});
        }
    }
}

// A letter for each parameter: F and I for arrays of floats and integers, f and i for scalars.
template <class... Types>
const char* parameter_kinds(void (*)(Types...)) {
    static const char kinds[] = {
        "iIfF"[std::is_pointer_v<Types> +
               2 * std::is_floating_point_v<std::remove_pointer_t<Types>>]...,
        0};
    return kinds;
}

#define EXPORT_KERNEL(name)                                                         \
    extern "C" void launch_##name(unsigned blocks, unsigned threads, void** args) { \
        run_grid(name, blocks, threads, args);                                      \
    }                                                                               \
    extern "C" const char* kinds_##name() { return parameter_kinds(name); }
