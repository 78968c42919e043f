// The filters of the learned prior, as smre_gpu/backend/network.py defines them. Images wrap
// around.

constexpr int BIN = 4;

__device__ inline int wrapped(int place, int length) { return (place % length + length) % length; }

// Between stacked images of `pixels` each, and four channels for each that hold its 2 x 2 cells.
template <typename T>
__global__ void swap_cells(T* __restrict__ images, T* __restrict__ cells, int to_cells, int width,
                           index_t pixels, index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        const index_t start = i / pixels * pixels, row = (i - start) / width;
        const int x = int(i - start - row * width), channel = int(row % 2) * 2 + x % 2;
        T& cell = cells[start + channel * (pixels / 4) + row / 2 * (width / 2) + x / 2];
        if (to_cells) {
            cell = images[i];
        } else {
            images[i] = cell;
        }
    }
}

template <typename T>
__global__ void wiener(const Complex<T>* __restrict__ spectrum,
                       const Complex<T>* __restrict__ transfer, Complex<T>* __restrict__ out,
                       T scale, T damping, index_t frequencies, index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        const Complex<T> h = transfer[i % frequencies], value = spectrum[i];
        const T gain = scale / (h.re * h.re + h.im * h.im + damping);
        const T re = gain * h.re, im = -gain * h.im;
        out[i] = {value.re * re - value.im * im, value.re * im + value.im * re};
    }
}

// A symmetric filter along an axis of `length`, whose neighbours lie `stride` apart.
template <typename T>
__global__ void filter_along(const T* __restrict__ source, const T* __restrict__ taps,
                             T* __restrict__ out, int rectify, int reach, int length,
                             index_t stride, index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        const int own = int(i / stride % length);
        const T* line = source + (i - own * stride);
        int place = own >= reach ? own - reach : wrapped(own - reach, length);
        T total = 0;
        for (int k = 0; k <= 2 * reach; k++, place = place + 1 < length ? place + 1 : 0) {
            const T value = line[place * stride];
            total += taps[k] * (rectify ? rectified(value) : value);
        }
        out[i] = total;
    }
}

// `width` is the result's.
template <typename T>
__global__ void bin_means(const T* __restrict__ source, T* __restrict__ out, int width,
                          index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        const T* corner = source + (i / width * BIN * width + i % width) * BIN;
        T total = 0;
        for (int y = 0; y < BIN; y++) {
            for (int x = 0; x < BIN; x++) total += corner[y * BIN * width + x];
        }
        out[i] = total / (BIN * BIN);
    }
}

// The sizes are the source's.
template <typename T>
__global__ void enlarge(const T* __restrict__ source, T* __restrict__ out, int height, int width,
                        index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        const index_t row = i / (BIN * width);
        const int y = int(row % (BIN * height)) + BIN / 2, x = int(i - row * BIN * width) + BIN / 2;
        const T* plane = source + row / (BIN * height) * height * width;
        const T down = (y % BIN + T(0.5)) / BIN, across = (x % BIN + T(0.5)) / BIN;
        const auto along = [&](int at) {
            const T* line = plane + index_t(at < 0 ? height - 1 : at < height ? at : 0) * width;
            const T left = line[x < BIN ? width - 1 : x / BIN - 1];
            return left + across * (line[x / BIN < width ? x / BIN : 0] - left);
        };
        const T above = along(y / BIN - 1);
        out[i] = above + down * (along(y / BIN) - above);
    }
}
