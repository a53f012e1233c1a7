/* With this in front, the host's compiler takes CUDA kernels in which no thread needs another. */
#include <cstddef>
#include <utility>

#define __global__
#define __device__ static inline

struct Index {
    unsigned x, y;
};
static thread_local Index blockIdx, blockDim, threadIdx;

static inline unsigned __umulhi(unsigned x, unsigned y) { return (unsigned long long)x * y >> 32; }

/* The threads run backwards, since a GPU promises no order. */
template <typename... Parameters, size_t... I>
static void run_threads(void (*kernel)(Parameters...), Index grid, const long long *arguments, std::index_sequence<I...>) {
    for (blockIdx.y = grid.y; blockIdx.y--;)
        for (blockIdx.x = grid.x; blockIdx.x--;)
            for (threadIdx.x = blockDim.x; threadIdx.x--;)
                kernel((Parameters)arguments[I]...);
}

template <typename... Parameters>
static bool launch(void (*kernel)(Parameters...), Index grid, unsigned threads, const long long *arguments, size_t count) {
    static_assert(((sizeof(Parameters) == sizeof(long long)) && ...), "every argument is passed in 64 bits");
    blockDim.x = threads;
    if (count == sizeof...(Parameters))
        run_threads(kernel, grid, arguments, std::index_sequence_for<Parameters...>{});
    return count == sizeof...(Parameters);
}

#define LAUNCHER(kernel)                                                                                               \
    extern "C" bool launch_##kernel(unsigned x, unsigned y, unsigned threads, const long long *arguments, size_t count) { \
        return launch(kernel, {x, y}, threads, arguments, count);                                                      \
    }
