// Window sums: at every position, and over listed windows.

// Along the middle axis of (slabs, length, width). A short side is added up afresh for each output,
// which keeps the digits without double precision; that is 64 times slower on GeForce cards.
template <typename T>
__global__ void sum_short_windows(const T* __restrict__ source, T* __restrict__ out, index_t length,
                                  index_t width, int offset, int side, index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        const index_t place = i / width % length;
        T total = 0;
        for (index_t k = offset; k < offset + side; ++k) {
            if (place + k >= 0 && place + k < length) total += source[i + k * width];
        }
        out[i] = total;
    }
}

template <typename T>
__device__ inline double value_or_zero(const T* line, index_t i, index_t length, index_t stride) {
    return i >= 0 && i < length ? double(line[i * stride]) : 0.0;
}

// Long sides take running sums in double. Along the contiguous axis:
// A warp takes `span` outputs of a row: it sums the window before the
// first, then adds a prefix sum of what enters and leaves, 32 positions at a time.
template <typename T>
__global__ void sum_along_rows(const T* __restrict__ source, T* __restrict__ out, index_t rows,
                               index_t length, index_t offset, index_t side, index_t span) {
    const int lane = threadIdx.x % WARP;
    const index_t spans = (length + span - 1) / span;
    for (index_t job = first_thread() / WARP; job < rows * spans; job += all_threads() / WARP) {
        const index_t row = job / spans, begin = job % spans * span;
        const T* line = source + row * length;
        double total = 0;
        for (index_t k = lane; k < side; k += WARP) {
            total += value_or_zero(line, begin + offset - 1 + k, length, 1);
        }
        total = warp_reduce(total, Sum());
        for (index_t base = begin; base < min(begin + span, length); base += WARP) {
            const index_t leaving = base + lane + offset - 1;
            double change = value_or_zero(line, leaving + side, length, 1) -
                            value_or_zero(line, leaving, length, 1);
            for (int distance = 1; distance < WARP; distance *= 2) {
                const double earlier = __shfl_up_sync(ALL_LANES, change, distance);
                if (lane >= distance) change += earlier;
            }
            if (base + lane < length) out[row * length + base + lane] = T(total + change);
            total += __shfl_sync(ALL_LANES, change, WARP - 1);
        }
    }
}

// Along the middle axis of (slabs, length, width). A thread slides down `span` outputs of one
// column, so that neighbouring threads read neighbouring elements.
template <typename T>
__global__ void sum_across_rows(const T* __restrict__ source, T* __restrict__ out, index_t slabs,
                                index_t length, index_t width, index_t offset, index_t side,
                                index_t span) {
    const index_t spans = (length + span - 1) / span;
    for (index_t job = first_thread(); job < slabs * spans * width; job += all_threads()) {
        const index_t piece = job / width, begin = piece % spans * span;
        const index_t column = piece / spans * length * width + job % width;
        double total = 0;
        for (index_t k = 0; k < side; ++k) {
            total += value_or_zero(source + column, begin + offset + k, length, width);
        }
        for (index_t i = begin; i < min(begin + span, length); ++i) {
            out[column + i * width] = T(total);
            total += value_or_zero(source + column, i + offset + side, length, width) -
                     value_or_zero(source + column, i + offset, length, width);
        }
    }
}

// A warp takes a window, and its lanes take the window's pixels in turn.
template <typename Visit>
__device__ inline void visit_window(index_t corner, const int* sides, index_t ny, index_t nx,
                                    Visit visit) {
    const unsigned height = sides[1], width = sides[2];
    for (int z = 0; z < sides[0]; ++z) {
        for (unsigned k = threadIdx.x % WARP; k < height * width; k += WARP) {
            visit(corner + (z * ny + k / width) * nx + k % width);
        }
    }
}

template <typename T>
__global__ void gather_windows(const T* __restrict__ source, const T* data, int has_gaps,
                               const index_t* __restrict__ corners, const int* __restrict__ sides,
                               double* __restrict__ out, index_t count, index_t ny, index_t nx) {
    for (index_t window = first_thread() / WARP; window < count; window += all_threads() / WARP) {
        double total = 0;
        visit_window(corners[window], sides + 3 * window, ny, nx, [&](index_t i) {
            if (!has_gaps || measured(data[i])) total += source[i];
        });
        total = warp_reduce(total, Sum());
        if (threadIdx.x % WARP == 0) out[window] = total;
    }
}

// Windows overlap, hence the atomics; their order can change the last digit from run to run.
template <typename T>
__global__ void scatter_windows(const double* __restrict__ values, const T* data, int has_gaps,
                                const index_t* __restrict__ corners, const int* __restrict__ sides,
                                T* __restrict__ out, index_t count, index_t ny, index_t nx) {
    for (index_t window = first_thread() / WARP; window < count; window += all_threads() / WARP) {
        const T value = T(values[window]);
        if (value == 0) continue;
        visit_window(corners[window], sides + 3 * window, ny, nx, [&](index_t i) {
            if (!has_gaps || measured(data[i])) atomicAdd(&out[i], value);
        });
    }
}
