// One number or two per image: warp shuffles in double, then one atomic per block.
// The launcher's caller zeroes the sums. Blocks along y run over images.

template <typename T>
__global__ void gather_total(const T* __restrict__ source, const T* __restrict__ data,
                             double* __restrict__ out, index_t images, index_t count) {
    for (index_t image = blockIdx.y; image < images; image += gridDim.y) {
        double total = 0;
        for (index_t k = first_thread(); k < count; k += all_threads()) {
            const T value = source[image * count + k];
            total += measured(data[image * count + k]) ? value : T(0);
        }
        add_to(out[image], total);
    }
}

// A warp takes a row of the frame, which starts `corner` elements into each image.
template <typename T>
__global__ void movement(const T* __restrict__ current, const T* __restrict__ previous,
                         double* __restrict__ out, index_t images, index_t nz, index_t ny,
                         index_t nx, index_t corner, index_t depth, index_t height, index_t width) {
    for (index_t image = blockIdx.y; image < images; image += gridDim.y) {
        double moved = 0, size = 0;
        for (index_t row = first_thread() / WARP; row < depth * height;
             row += all_threads() / WARP) {
            const index_t start = corner + ((image * nz + row / height) * ny + row % height) * nx;
            for (index_t x = threadIdx.x % WARP; x < width; x += WARP) {
                const double value = current[start + x];
                const double change = value - previous[start + x];
                moved += change * change;
                size += value * value;
            }
        }
        add_to(out[image], moved);
        add_to(out[images + image], size);
    }
}

template <typename T>
__device__ inline T excess_of(T residual, T mass, T threshold, bool poisson) {
    mass = fmax(mass, T(1e-6));
    const T root = sqrt(mass);
    T below = -threshold * root, above = threshold * root;
    if (poisson) {
        const T ninth = T(1) / 9, more = mass + 1;
        const T down = fmax((below / 3 - ninth) / mass, T(-1));
        const T up = (threshold / 3 * sqrt(more) - ninth) / more;
        below = mass * down * (3 + down * (3 + down));
        above = 1 + more * up * (3 + up * (3 + up));
    }
    return 2 * (fmax(residual - above, T(0)) + fmin(residual - below, T(0))) / (above - below);
}

// Windows start in the first `depth` by `height` by `width` positions. A warp takes a row.
template <typename T>
__global__ void window_excess(const T* __restrict__ residual, const T* __restrict__ mass,
                              T* __restrict__ out, double* __restrict__ worst, index_t images,
                              index_t nz, index_t ny, index_t nx, index_t depth, index_t height,
                              index_t width, T threshold, int poisson) {
    for (index_t image = blockIdx.y; image < images; image += gridDim.y) {
        T largest = 0;
        for (index_t row = first_thread() / WARP; row < nz * ny; row += all_threads() / WARP) {
            const index_t windows = row / ny < depth && row % ny < height ? width : 0;
            for (index_t x = threadIdx.x % WARP; x < nx; x += WARP) {
                const index_t i = (image * nz * ny + row) * nx + x;
                const T excess =
                    x < windows ? excess_of(residual[i], mass[i], threshold, poisson) : T(0);
                out[i] = excess;
                largest = fmax(largest, fabs(excess));
            }
        }
        raise_to(worst[image], largest);
    }
}
