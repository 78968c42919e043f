// Passes over whole images as they were stored. smre_gpu/backend/pixels defines them. One kernel
// takes every type: `kind` is the place of a type in STORED_TYPES.

using byte = unsigned char;

constexpr int RUN_CHUNK = 8, SMALLEST_FILL = 16;

struct Stored {
    const byte* bytes;
    int kind;

    template <typename S>
    __device__ double as(index_t i) const { return double(reinterpret_cast<const S*>(bytes)[i]); }

    __device__ double operator[](index_t i) const {
        if (kind == 0) return as<unsigned short>(i);
        if (kind == 1) return as<float>(i);
        if (kind == 2) return as<byte>(i);
        if (kind == 3) return as<short>(i);
        if (kind == 4) return as<double>(i);
        if (kind == 5) return as<long long>(i);
        if (kind == 6) return as<int>(i);
        if (kind == 7) return as<unsigned>(i);
        return kind == 8 ? as<signed char>(i) : as<unsigned long long>(i);
    }
};

// `worst` is raised to the largest size, and to the largest distance from a whole number.
template <typename T>
__global__ void in_units(const byte* __restrict__ bytes, int kind, double scale, double origin,
                         int counts, int rounded, T* __restrict__ out, double* __restrict__ worst,
                         index_t count) {
    const Stored image{bytes, kind};
    double largest = 0, furthest = 0;
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        double value = scale == 1 && origin == 0 ? double(T(image[i])) : (image[i] - origin) / scale;
        if (isinf(value)) value = not_measured<double>();
        if (counts && value < 0) value = 0;
        largest = fmax(largest, fabs(value));
        furthest = fmax(furthest, fabs(value - rint(value)));
        out[i] = T(rounded ? rint(value) : value);
    }
    raise_to(worst[0], largest);
    raise_to(worst[1], furthest);
}

// Each warp gives the lowest and the highest of its finite pixels, their number, and the number at
// the highest.
template <typename T>
__global__ void extremes(const byte* __restrict__ bytes, int kind, double* __restrict__ out,
                         index_t images, index_t count) {
    const Stored stored{bytes, kind};
    constexpr double MOST = 1.7976931348623157e308;
    for (index_t image = blockIdx.y; image < images; image += gridDim.y) {
        double low = MOST, high = -MOST;
        int finite = 0, piled = 0;
        for (index_t k = first_thread(); k < count; k += all_threads()) {
            const double value = stored[image * count + k];
            if (!isfinite(value)) continue;
            piled = value > high ? 1 : piled + (value == high);
            low = fmin(low, value), high = fmax(high, value), finite++;
        }
        const double top = warp_reduce(high, Largest());
        const double found[] = {-warp_reduce(-low, Largest()), top, warp_reduce(finite, Sum()),
                                warp_reduce(high == top ? piled : 0, Sum())};
        if (threadIdx.x % WARP) continue;
        double* own = out + (image * all_threads() + first_thread()) / WARP * 4;
#pragma unroll
        for (int k = 0; k < 4; k++) own[k] = found[k];
    }
}

// Whether a surprising run of zeros starts at `start` on line `line`. A plane has `lines` of
// `length` pixels, which lie `pitch` and `step` apart.
__device__ inline bool starts_a_run(Stored stored, index_t plane, int line, int start, int lines,
                                    int length, int pitch, int step, double surprise) {
    const auto zero = [&](int on, int at) {
        return stored[plane + index_t(min(max(on, 0), lines - 1)) * pitch + index_t(at) * step] == 0;
    };
    const auto empty = [&](int first) {
        int k = 0;
        while (first >= 0 && first + RUN_CHUNK <= length && k < RUN_CHUNK && zero(line, first + k)) k++;
        return k == RUN_CHUNK;
    };
    if (lines < 4 || start % RUN_CHUNK || empty(start - RUN_CHUNK)) return false;
    int run = 0, before = 0, after = 0;
    while (empty(start + run)) run += RUN_CHUNK;
    if (run < SMALLEST_FILL) return false;
#pragma unroll 1
    for (int at = start; at < start + run; at++) {
        before += zero(line - 1, at) + zero(line - 2, at);
        after += zero(line + 1, at) + zero(line + 2, at);
    }
    return run * log((run + 2) / (min(before, after) / 2.0 + 1)) > surprise;
}

// For each plane: its zeros, its changes from row to row, and its surprising runs.
template <typename T>
__global__ void count_zeros(const byte* __restrict__ bytes, int kind, double* __restrict__ out,
                            double surprise, index_t planes, int height, int width) {
    const Stored stored{bytes, kind};
    const index_t area = index_t(height) * width;
    for (index_t plane = blockIdx.y; plane < planes; plane += gridDim.y) {
        int zeros = 0, changes = 0, runs = 0;
        for (index_t k = first_thread(); k < area; k += all_threads()) {
            const bool zero = stored[plane * area + k] == 0;
            changes += k >= width && zero != (stored[plane * area + k - width] == 0);
            if (!zero) continue;
            const int y = int(k / width), x = int(k - index_t(y) * width);
            zeros++;
#pragma unroll 1
            for (int down = 0; down < 2; down++) {
                runs += starts_a_run(stored, plane * area, down ? x : y, down ? y : x,
                                     down ? width : height, down ? height : width,
                                     down ? 1 : width, down ? width : 1, surprise);
            }
        }
        add_to(out[3 * plane], zeros);
        add_to(out[3 * plane + 1], changes);
        add_to(out[3 * plane + 2], runs);
    }
}

// It adds the large groups of zeros to the runs, in planes that have few changes. A group grows
// from its first pixel, and so lies in rows of 31 bits below that for as long as it is small.
template <typename T>
__global__ void find_solid_shapes(const byte* __restrict__ bytes, int kind, double* counted,
                                  double most_changes, index_t planes, int height, int width) {
    constexpr int REACH = SMALLEST_FILL - 1;
    const Stored stored{bytes, kind};
    const index_t area = index_t(height) * width;
    for (index_t plane = blockIdx.y; plane < planes; plane += gridDim.y) {
        if (counted[3 * plane + 1] > most_changes * (area - counted[3 * plane])) continue;
        const auto zero = [&](int y, int x) {
            const bool inside = y >= 0 && y < height && x >= 0 && x < width;
            return inside && stored[plane * area + index_t(y) * width + x] == 0;
        };
        for (index_t k = first_thread(); k < area; k += all_threads()) {
            if (stored[plane * area + k] != 0) continue;
            const int y = int(k / width), x = int(k - index_t(y) * width);
            if (zero(y - 1, x) || zero(y, x - 1) || !(zero(y + 1, x) || zero(y, x + 1))) continue;
            unsigned zeros[SMALLEST_FILL] = {}, group[SMALLEST_FILL + 2] = {0, 1u << REACH};
#pragma unroll 1
            for (int i = 0; i < SMALLEST_FILL * WARP; i++) {
                const unsigned bit = unsigned(zero(y + i / WARP, x + i % WARP - REACH)) << i % WARP;
#pragma unroll
                for (int r = 0; r < SMALLEST_FILL; r++) zeros[r] |= r == i / WARP ? bit : 0;
            }
            int size = 1, earlier = 0;
            while (size > earlier && size < SMALLEST_FILL) {
                earlier = size, size = 0;
#pragma unroll
                for (int r = 1; r <= SMALLEST_FILL; r++) {
                    const unsigned beside = group[r] << 1 | group[r] >> 1;
                    group[r] |= zeros[r - 1] & (beside | group[r - 1] | group[r + 1]);
                    size += __popc(group[r]);
                }
            }
            if (size >= SMALLEST_FILL) atomicAdd(&counted[3 * plane + 2], 1.0);
        }
    }
}

// A warp takes a square. The numbers of the measured pixels follow the sums.
template <typename T>
__global__ void square_sums(const T* __restrict__ planes, double* __restrict__ out, int side,
                            int height, int width, index_t squares) {
    const int down = (height + side - 1) / side, across = (width + side - 1) / side;
    for (index_t square = first_thread() / WARP; square < squares; square += all_threads() / WARP) {
        const int top = int(square / across % down) * side, left = int(square % across) * side;
        const T* plane = planes + square / across / down * height * width;
        double total = 0;
        int count = 0;
        for (int k = threadIdx.x % WARP; k < side * side; k += WARP) {
            const int y = top + k / side, x = left + k % side;
            if (y >= height || x >= width || !measured(plane[index_t(y) * width + x])) continue;
            total += plane[index_t(y) * width + x], count++;
        }
        const double sum = warp_reduce(total, Sum()), number = warp_reduce(count, Sum());
        if (threadIdx.x % WARP == 0) out[square] = sum, out[squares + square] = number;
    }
}

// `out` starts as zeros, and the kernel is no larger than the grid.
template <typename T>
__global__ void wrap_kernel(const T* __restrict__ kernel, T* __restrict__ out, int kz, int ky,
                            int kx, index_t nz, index_t ny, index_t nx, index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        const auto moved = [](index_t at, int k, index_t n) { return (at - k / 2 + n) % n; };
        const index_t row = moved(i / kx / ky, kz, nz) * ny + moved(i / kx % ky, ky, ny);
        out[row * nx + moved(i % kx, kx, nx)] = kernel[i];
    }
}

// Images of `nz` by `ny` by `nx` at `z0`, `y0` and `x0` on a grid. The rest takes the `fill`, or with
// `extend` the nearest pixel.
template <typename T>
__global__ void place_on_grid(const T* __restrict__ images, T* __restrict__ out, T fill, int extend,
                              int nz, int ny, int nx, int z0, int y0, int x0, int depth, int height,
                              int width, index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        const index_t row = i / width, plane = row / height;
        const int z = int(plane % depth) - z0, y = int(row - plane * height) - y0;
        const int x = int(i - row * width) - x0;
        const int w = min(max(z, 0), nz - 1), v = min(max(y, 0), ny - 1), u = min(max(x, 0), nx - 1);
        const bool taken = extend || (w == z && v == y && u == x);
        out[i] = taken ? images[((plane / depth * nz + w) * ny + v) * nx + u] : fill;
    }
}
