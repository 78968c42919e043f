// Kernels in which each element stands alone. smre_gpu/backend/kernels.py defines what they compute.
// All use grid-stride loops, so any grid covers any array.

template <typename T>
__global__ void likelihood_step(const T* __restrict__ point, const T* __restrict__ data,
                                T* __restrict__ dual, index_t count, T step, T relaxation,
                                int poisson) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        const T old = dual[i];
        const T moved = old + step * point[i];
        const T pull = step * data[i];
        const T divisor =
            poisson ? (moved + 1 + sqrt((moved - 1) * (moved - 1) + 4 * pull)) / 2 : 1 + step;
        relax(dual[i], old, measured(pull) ? (moved - pull) / divisor : T(0), relaxation);
    }
}

template <typename T>
__global__ void level_step(const T* __restrict__ point, const T* __restrict__ parabola,
                           int has_parabola, T* __restrict__ dual, index_t count, T step,
                           T relaxation, T weight, T lowest) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        const T old = dual[i];
        const T moved = old + step * point[i];
        const T bend = has_parabola ? weight + parabola[i] : weight;
        const T tilt = has_parabola ? parabola[count + i] : T(0);
        const T unbounded = (bend * moved - step * tilt) / (step + bend);
        relax(dual[i], old, fmin(unbounded, moved - step * lowest), relaxation);
    }
}

template <typename T>
__global__ void spectral_step(Complex<T>* __restrict__ direct, Complex<T>* __restrict__ blurred,
                              const Complex<T>* __restrict__ transfer,
                              const T* __restrict__ inverse_metric, Complex<T>* __restrict__ force,
                              Complex<T>* __restrict__ estimate, index_t images, index_t count,
                              T relaxation) {
    for (index_t k = first_thread(); k < count; k += all_threads()) {
        const Complex<T> h = transfer[k];
        const T inverse = inverse_metric[k];
        for (index_t image = blockIdx.y; image < images; image += gridDim.y) {
            const index_t i = image * count + k;
            const Complex<T> d = direct[i], b = blurred[i], old = force[i];
            const Complex<T> now = {d.re + h.re * b.re + h.im * b.im,
                                    d.im + h.re * b.im - h.im * b.re};
            Complex<T> x = estimate[i];
            x.re -= inverse * (relaxation * old.re + 2 * (now.re - old.re));
            x.im -= inverse * (relaxation * old.im + 2 * (now.im - old.im));
            force[i] = now;
            estimate[i] = x;
            direct[i] = x;
            blurred[i] = {h.re * x.re - h.im * x.im, h.re * x.im + h.im * x.re};
        }
    }
}

template <typename T>
__global__ void filter_spectrum(Complex<T>* __restrict__ spectrum,
                                const Complex<T>* __restrict__ transfer, index_t images,
                                index_t count, T scale, T imaginary_scale) {
    for (index_t k = first_thread(); k < count; k += all_threads()) {
        const Complex<T> factor = transfer[k];
        const T re = scale * factor.re, im = imaginary_scale * factor.im;
        for (index_t image = blockIdx.y; image < images; image += gridDim.y) {
            const Complex<T> value = spectrum[image * count + k];
            spectrum[image * count + k] = {re * value.re - im * value.im,
                                           re * value.im + im * value.re};
        }
    }
}

template <typename T>
__global__ void descend(const T* __restrict__ first, const T* __restrict__ second, int has_second,
                        T* __restrict__ x, T* __restrict__ predictor, index_t count, T step,
                        int lead) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        const T move = step * (has_second ? first[i] + second[i] : first[i]);
        const T value = x[i] - move;
        x[i] = value;
        predictor[i] = (lead ? value : predictor[i]) - move;
    }
}

// `base` may be `out`.
template <typename T>
__global__ void scatter_total(const double* __restrict__ values, const T* __restrict__ data,
                              const T* base, T* out, index_t images, index_t count) {
    for (index_t image = blockIdx.y; image < images; image += gridDim.y) {
        const T value = T(values[image]);
        for (index_t k = first_thread(); k < count; k += all_threads()) {
            const index_t i = image * count + k;
            out[i] = measured(data[i]) ? base[i] + value : base[i];
        }
    }
}

// The dual of window `i` after a full step from `old`.
template <typename T>
__device__ inline T interval_dual(T old, T sum, const T* table, index_t i, index_t count, T step) {
    const T own_step = step * table[2 * count + i], ceiling = table[3 * count + i];
    const T over = fmax(old + own_step * (sum - table[count + i]), T(0));
    const T under = fmin(old + own_step * (sum - table[i]), T(0));
    return fmin(fmax(over + under, -ceiling), ceiling);
}

template <typename T>
__global__ void interval_step(const T* __restrict__ sums, const T* __restrict__ table,
                              T* __restrict__ dual, index_t count, T step, T relaxation) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        const T old = dual[i];
        relax(dual[i], old, interval_dual(old, sums[i], table, i, count, step), relaxation);
    }
}

template <typename T>
__global__ void coupled_step(const T* sums, const T* table, const int* starts,
                             const int* neighbours, const T* weights, const T* dual, const T* ahead,
                             T* __restrict__ change, T* __restrict__ following, T step, T momentum,
                             index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        T moved = dual[i] + ahead[i];
        for (int k = starts[i]; k < starts[i + 1]; ++k) moved -= weights[k] * ahead[neighbours[k]];
        moved = interval_dual(moved, sums[i], table, i, count, step) - dual[i];
        following[i] = moved + momentum * (moved - change[i]);
        change[i] = moved;
    }
}
