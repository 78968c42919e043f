// Aligning and pooling the frames of a movie, as smre_gpu/backend/movies defines it.

template <typename T>
__device__ inline T clipped(T value, T least, T most) {
    return fmin(fmax(value, least), most);
}

template <typename T>
__device__ inline T sigmas_between(T first, T its_count, T second, T count, T shot, T floor) {
    its_count += T(1e-6), count += T(1e-6);
    const T mean = fmax((first + second) / (its_count + count), T(0));
    const T variance = (shot * mean + floor) * (1 / its_count + 1 / count);
    return (first / its_count - second / count) / sqrt(variance);
}

// `step` is a place in STEPS. The second array repeats after `period` numbers.
template <typename T>
__global__ void movie_step(int step, const T* first, const T* second, index_t period, T p, T q,
                           T* __restrict__ out, index_t count) {
    const auto squared = [](T value) { return value * value; };
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        const T a = first[i], b = second[i % period], zero = 0;
        switch (step) {
            case 0: out[i] = a * p; break;
            case 1: out[i] = a * b; break;
            case 2: out[i] = a / b; break;
            case 3: out[i] = p * sqrt(fmax(a, zero) + q); break;
            case 4: out[i] = measured(a) ? a : b; break;
            case 5: out[i] = measured(a) ? b : zero; break;
            case 6: out[i] = measured(b) ? a : b; break;
            case 7: out[i] = clipped((fmax(a, zero) + p) / (fmax(b, zero) + p), T(0.7), T(1.4)); break;
            case 8: out[i] = squared(sigmas_between(b, T(1), a, T(1), p, q)); break;
            case 9: out[i] = 1 / squared(1 + q * fmax(fmax(a, b / 2) - p, zero)); break;
            case 10: out[i] = (1 + tanh((a - p) / (2 * q))) / 2; break;
            case 11: out[i] = a / squared(1 + p * b); break;
            default: out[i] = a * pow(fmin(b, T(1)), p);
        }
    }
}

// Each result also adds up `depth` planes. The sizes are the source's.
template <typename T>
__global__ void sum_blocks(const T* __restrict__ source, T* __restrict__ out, int side, int depth,
                           int height, int width, index_t count) {
    const int down = (height + side - 1) / side, across = (width + side - 1) / side;
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        const int top = int(i / across % down) * side, left = int(i % across) * side;
        const T* plane = source + i / across / down * depth * height * width;
        T total = 0;
        for (int z = 0; z < depth; z++, plane += index_t(height) * width) {
            for (int y = top; y < min(top + side, height); y++) {
                for (int x = left; x < min(left + side, width); x++) total += plane[y * width + x];
            }
        }
        out[i] = total;
    }
}

// Along an axis of `length`: a Gaussian.
template <typename T>
__global__ void filter_frames(const T* __restrict__ source, T* __restrict__ out, T sigma, int reach,
                              int reflect, int length, index_t stride, index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        const int own = int(i / stride % length);
        T total = 0, weights = 0;
        for (int k = -reach; k <= reach; k++) {
            int place = own + k;
            while (reflect && (place < 0 || place >= length)) {
                place = (place < 0 ? -1 : 2 * length - 1) - place;
            }
            const T value = source[i + (min(max(place, 0), length - 1) - own) * stride];
            const T weight = exp(k * k * (T(-0.5) / (sigma * sigma)));
            total += weight * value, weights += weight;
        }
        out[i] = reach ? total / weights : source[i];
    }
}

// Linear interpolation in a plane, and as at the edge beyond it.
template <typename T>
__device__ inline T sampled(const T* plane, T y, T x, int height, int width) {
    y = clipped(y, T(0), T(height - 1)), x = clipped(x, T(0), T(width - 1));
    const int top = int(y), left = int(x), right = min(left + 1, width - 1);
    const auto along = [&](const T* row) { return row[left] + (x - left) * (row[right] - row[left]); };
    const T above = along(plane + top * width);
    return above + (y - top) * (along(plane + min(top + 1, height - 1) * width) - above);
}

// Each plane of the source gives `depth` planes of `height` by `width`.
template <typename T>
__global__ void enlarge_frames(const T* __restrict__ source, T* __restrict__ out, int factor,
                               int rows, int columns, int depth, int height, int width,
                               index_t count) {
    const auto coarse = [&](index_t place) { return (place + T(0.5)) / factor - T(0.5); };
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        const T* plane = source + i / width / height / depth * rows * columns;
        out[i] = sampled(plane, coarse(i / width % height), coarse(i % width), rows, columns);
    }
}

template <typename T>
__global__ void moved_back(const T* __restrict__ frames, const T* __restrict__ offsets,
                           T* __restrict__ out, int depth, int height, int width, index_t count) {
    const index_t area = index_t(height) * width;
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        const T* own = offsets + i / area / depth * area + i % area;
        const int y = int(i % area / width) + int(rint(own[0]));
        const int x = int(i % width) + int(rint(own[count / depth]));
        const bool inside = y >= 0 && y < height && x >= 0 && x < width;
        out[i] = inside ? frames[i / area * area + y * width + x] : not_measured<T>();
    }
}

template <typename T>
__global__ void motion_products(const T* __restrict__ own, const T* __restrict__ others,
                                const T* __restrict__ offsets, T* __restrict__ out, T side,
                                int height, int width, index_t count) {
    const index_t area = index_t(height) * width;
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        const index_t start = i / area * area;
        const auto other = [&](int y, int x) {
            const T* offset = offsets + start + y * width + x;
            return sampled(others + start, y + offset[0] / side, x + offset[count] / side, height, width);
        };
        const auto mean = [&](int y, int x) { return (own[y * width + x] + other(y, x)) / (2 * side); };
        const int y = int((i - start) / width), x = int(i % width);
        const int top = max(y - 1, 0), bottom = min(y + 1, height - 1);
        const int left = max(x - 1, 0), right = min(x + 1, width - 1);
        const T down = (mean(bottom, x) - mean(top, x)) / (bottom - top);
        const T across = (mean(y, right) - mean(y, left)) / (right - left);
        const T change = own[i - start] - other(y, x);
        out[i] = down * down, out[count + i] = across * across, out[2 * count + i] = down * across;
        out[3 * count + i] = down * change, out[4 * count + i] = across * change;
    }
}

template <typename T>
__global__ void motion_refined(const T* __restrict__ field, const T* __restrict__ products,
                               T* __restrict__ out, T damping, T most, index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        const T yy = products[i] + damping, xx = products[count + i] + damping;
        const T yx = products[2 * count + i], determinant = yy * xx - yx * yx;
        const T down = products[3 * count + i], across = products[4 * count + i];
        out[i] = field[i] + clipped((xx * down - yx * across) / determinant, -most, most);
        out[count + i] = field[count + i] + clipped((yy * across - yx * down) / determinant, -most, most);
    }
}

// A thread takes one of the `count` pixels through all frames.
template <typename T>
__global__ void find_events(const T* __restrict__ frames, const T* __restrict__ weights,
                            T* __restrict__ out, int length, int own, T shot, T floor,
                            index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        const auto summed = [&](int first, int stop) {
            Complex<T> sums = {0, 0};
            for (index_t at = i + first * count; at < stop * count; at += count) {
                sums.re += weights[at] * frames[at], sums.im += weights[at];
            }
            return sums;
        };
        const Complex<T> all = summed(0, length);
        const auto from_the_rest = [&](int first, int stop) {
            const Complex<T> part = summed(first, stop);
            const T rest = fmax(all.im - part.im, T(0));
            return fabs(sigmas_between(part.re, part.im, all.re - part.re, rest, shot, floor));
        };
        const T of_own = out[own * count + i] = from_the_rest(own, own + 1);
        for (int way = -1; way <= 1; way += 2) {
            T between = of_own;
            for (int k = own + way; k >= 0 && k < length; k += way) {
                between = fmax(between, from_the_rest(0, k + (k < own)));
                out[k * count + i] = fmax(from_the_rest(k, k + 1), between);
            }
        }
    }
}

// The sums of the weights follow the means.
template <typename T>
__global__ void pool_frames(const T* __restrict__ frame, const T* __restrict__ others,
                            const T* __restrict__ weights, T* __restrict__ out, int length,
                            index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        T total = 0, worth = 0;
        for (index_t at = i; at < length * count; at += count) {
            if (measured(others[at])) total += weights[at] * others[at], worth += weights[at];
        }
        out[i] = (frame[i] + total) / (1 + worth), out[count + i] = 1 + worth;
    }
}
