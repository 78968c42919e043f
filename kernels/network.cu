// The layers and filters of the learned prior. smre_gpu/backend/network/kernels.py defines them.
// Cells are (plane, y, x, channel) and wrap around. Each thread writes one number at a time, and
// neighbouring threads take neighbouring channels.

constexpr int SQUARE = 1, HALVING = 2, ACROSS = 3, DOUBLING = 4;
constexpr int BIN = 4;

__device__ inline int wrapped(int place, int length) { return (place % length + length) % length; }

// The left factor of a layer's product, for planes from `first_plane` on.
template <typename T>
__global__ void gather_inputs(const T* __restrict__ source, const T* __restrict__ gate,
                              T* __restrict__ rows, int pattern, int rectify, int gate_factor,
                              index_t first_plane, int depth, int height, int width, int channels,
                              int inputs, index_t count) {
    const int stride = pattern == HALVING ? 2 : 1;
    const unsigned down = height / stride, across = width / stride;
    int gate_shift = 0;  // The gate's factor is a power of two.
    while ((1 << gate_shift) < gate_factor) gate_shift++;
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        // A launch has few enough cells for 32 bits, in which a GPU divides several times faster.
        const unsigned cell = unsigned(i / inputs), row = cell / across, planes = row / down;
        const unsigned input = unsigned(i - index_t(cell) * inputs);
        const int part = input / channels, channel = input - part * channels;
        const index_t plane = first_plane + planes;
        int y = row - planes * down, x = cell - row * across;
        if (pattern == SQUARE) x = wrapped(x + part - 1, width);
        if (pattern == HALVING) y = 2 * y + part / 2, x = 2 * x + part % 2;
        const auto read = [&](index_t at) {
            T value = source[((at * height + y) * width + x) * channels + channel];
            if (rectify) value = fmax(value, T(0));
            if (!gate_factor) return value;
            const index_t gate_row = (at * height + y) >> gate_shift;
            return value * gate[(gate_row * (width >> gate_shift) + (x >> gate_shift)) * channels + channel];
        };
        T value = read(plane);
        if (pattern == ACROSS) {
            const int z = int(unsigned(plane) % depth), way = part ? -1 : 1;
            value = read(plane - z + wrapped(z + way, depth)) - value;
        }
        rows[i] = value;
    }
}

// A layer's result from its product. For a square layer that holds the shares of three rows, and for
// a doubling one the four cells that each source gives. The sizes are those of the result.
template <typename T>
__global__ void sum_outputs(const T* __restrict__ product, const T* __restrict__ bias, const T* base,
                            T* out, int pattern, int saturate, int has_base, index_t first_plane,
                            int height, int width, int channels, index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        const index_t cell = i / channels, row = cell / width;
        const int channel = int(i - cell * channels), x = int(cell - row * width);
        T value = bias[channel];
        if (pattern == SQUARE) {
            const int y = int(row % height);
            for (int k = 0; k < 3; k++) {
                const index_t other = cell + index_t(wrapped(y + k - 1, height) - y) * width;
                value += product[(other * 3 + k) * channels + channel];
            }
        } else if (pattern == DOUBLING) {
            const index_t source = row / 2 * (width / 2) + x / 2;
            value += product[(source * 4 + row % 2 * 2 + x % 2) * channels + channel];
        } else {
            value += product[i];
        }
        const index_t place = first_plane * height * width * channels + i;
        if (has_base) value += base[place];
        out[place] = saturate ? 1 + tanh(value / 2) : value;
    }
}

template <typename T>
__global__ void neighbourhood(const T* __restrict__ source, T* __restrict__ out, int side,
                              int height, int width, int channels, index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        const index_t cell = i / channels, row = cell / width;
        const int channel = int(i - cell * channels), y = int(row % height), x = int(cell % width);
        T total = 0;
        for (int dy = 0; dy < side; dy++) {
            const index_t start = (row - y + wrapped(y + dy - side / 2, height)) * width;
            for (int dx = 0; dx < side; dx++) {
                const index_t other = start + wrapped(x + dx - side / 2, width);
                total += fmax(source[other * channels + channel], T(0));
            }
        }
        out[i] = total / (side * side);
    }
}

// Between stacked images and their 2 x 2 cells, of which a row has `width`.
template <typename T>
__global__ void swap_cells(T* __restrict__ images, T* __restrict__ cells, int to_cells, int width,
                           int channels, index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        const index_t cell = i / channels, row = cell / width;
        const int channel = int(i - cell * channels);
        const index_t pixel = (2 * row + channel / 2 % 2) * 2 * width + 2 * (cell % width) + channel % 2;
        T& in_image = images[channel / 4 * (4 * count / channels) + pixel];
        if (to_cells) {
            cells[i] = in_image;
        } else {
            in_image = cells[i];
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
                             T* __restrict__ out, int reach, int length, index_t stride,
                             index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        const int place = int(i / stride % length);
        T total = 0;
        for (int k = -reach; k <= reach; k++) {
            total += taps[k + reach] * source[i + (wrapped(place + k, length) - place) * stride];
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
            const T* line = plane + index_t(wrapped(at, height)) * width;
            const T left = line[wrapped(x / BIN - 1, width)];
            return left + across * (line[wrapped(x / BIN, width)] - left);
        };
        const T above = along(y / BIN - 1);
        out[i] = above + down * (along(y / BIN) - above);
    }
}
