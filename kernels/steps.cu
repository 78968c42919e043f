// The learned prior's steps in which each pixel stands alone, as smre_gpu/backend/network/steps.py
// defines them. Results are stacked in `out`. Three parameters `name_at, name_varies, name` stand
// for an image that may be even.

template <typename T>
__device__ inline T pixel(const T* image, int varies, T even, index_t i) {
    return varies ? image[i] : even;
}

template <typename T>
__device__ inline T dark(T floor) {
    return T(0.02) + T(0.1) * sqrt(floor);
}

template <typename T>
__device__ inline T squashed(T x) {
    return x / sqrt(1 + fabs(x));
}

template <typename T>
__global__ void measured_light(const T* data, const T* background_at, int background_varies,
                               T background, const T* factor_at, int factor_varies, T factor,
                               T* __restrict__ out, index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        const T light = data[i] - pixel(background_at, background_varies, background, i);
        out[i] = measured(data[i]) ? light * pixel(factor_at, factor_varies, factor, i) : T(0);
        out[count + i] = measured(data[i]);
    }
}

template <typename T>
__global__ void weighted_mean(const T* sums, const T* weights, const T* fallback_at,
                              int fallback_varies, T fallback, const T* floor_at, int floor_varies,
                              T floor, T* __restrict__ out, index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        const T otherwise = pixel(fallback_at, fallback_varies, fallback, i);
        const T mean = (sums[i] + T(1e-4) * otherwise) / (weights[i] + T(1e-4));
        out[i] = fmax(mean, T(0)) + dark(pixel(floor_at, floor_varies, floor, i));
    }
}

template <typename T>
__global__ void relative_misfit(const T* fitted, const T* light, const T* seen, const T* floor_at,
                                int floor_varies, T floor, T* __restrict__ out, index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        const T fit = fmax(fitted[i], T(0)), least = dark(pixel(floor_at, floor_varies, floor, i));
        out[i] = seen[i] * (light[i] - fit) / (fit + 3 * least);
    }
}

template <typename T>
__global__ void lucy_update(const T* x, const T* change, T* __restrict__ out, index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        out[i] = x[i] * fmin(fmax(1 + change[i], T(0.2)), T(5));
    }
}

template <typename T>
__global__ void root_deviation(const T* x, const T* mean, T* __restrict__ out, index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        const T deviation = sqrt(x[i]) - sqrt(mean[i]);
        out[i] = deviation * deviation;
    }
}

template <typename T>
__global__ void local_scales(const T* mean, const T* spread, const T* floor_at, int floor_varies,
                             T floor, const T* shot_at, int shot_varies, T shot,
                             T* __restrict__ out, index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        const T steady = pixel(floor_at, floor_varies, floor, i);
        const T variance = (pixel(shot_at, shot_varies, shot, i) + steady / mean[i]) / 4;
        const T least = variance * mean[i] / (4 * mean[i] + 16 * variance);
        out[i] = sqrt(mean[i]);
        out[count + i] = sqrt(variance);
        out[2 * count + i] = sqrt(fmax(spread[i], T(0)) + least);
    }
}

template <typename T>
__global__ void setting_features(const T* level, const T* noise, const T* contrast, const T* seen,
                                 const T* floor_at, int floor_varies, T floor, const T* shot_at,
                                 int shot_varies, T shot, T* __restrict__ out, index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        const T steady = pixel(floor_at, floor_varies, floor, i);
        out[i] = log(level[i] / noise[i]) / 2 - T(0.7);
        out[count + i] = log(contrast[i] / noise[i]);
        out[2 * count + i] = 1 - seen[i];
        const T varying = pixel(shot_at, shot_varies, shot, i) * level[i] * level[i];
        out[3 * count + i] = steady / (varying + steady);
    }
}

template <typename T>
__global__ void whitened_residual(const T* fitted, const T* light, const T* seen, const T* level,
                                  const T* floor_at, int floor_varies, T floor, const T* shot_at,
                                  int shot_varies, T shot, T* __restrict__ out, index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        const T photons = T(0.7) * fmax(fitted[i], T(0)) + T(0.3) * level[i] * level[i] + T(0.02);
        const T variance = pixel(shot_at, shot_varies, shot, i) * photons +
                           pixel(floor_at, floor_varies, floor, i);
        out[i] = seen[i] * (light[i] - fitted[i]) / sqrt(variance);
    }
}

template <typename T>
__global__ void stage_features(const T* x, const T* level, const T* contrast, const T* mild,
                               const T* sharp, const T* floor_at, int floor_varies, T floor,
                               T mild_gain, T sharp_gain, T* __restrict__ out, index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        const T least = dark(pixel(floor_at, floor_varies, floor, i));
        out[i] = squashed((sqrt(x[i]) - level[i]) / contrast[i]);
        out[count + i] = log(x[i] / (50 * least) + T(0.02)) / 2 - T(0.7);
        out[2 * count + i] = squashed(mild[i] * mild_gain);
        out[3 * count + i] = squashed(sharp[i] * sharp_gain);
    }
}

template <typename T>
__global__ void stage_update(const T* x, const T* level, const T* noise, const T* contrast,
                             const T* mild, const T* sharp, const T* added, const T* grown,
                             const T* of_mild, const T* of_sharp, T* __restrict__ out,
                             index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        T root = sqrt(x[i]);
        root += contrast[i] * (added[i] + grown[i] * root / (2 * level[i]));
        root += noise[i] * (of_mild[i] * mild[i] + of_sharp[i] * sharp[i] / 2);
        out[i] = root * root;
    }
}

template <typename T>
__global__ void sharpness(const T* x, const T* blurred, const T* seen, T* __restrict__ out,
                          index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        out[i] = seen[i] * blurred[i];
        out[count + i] = seen[i] * (x[i] - blurred[i]) * (x[i] - blurred[i]);
    }
}

template <typename T>
__global__ void sums_to_match(const T* near_wanted, const T* far_wanted, const T* near_found,
                              const T* far_found, const T* detail, T* __restrict__ out,
                              index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        const T peaked = detail[i] * detail[i];
        const T level = T(0.25) * near_found[i] * near_found[i] + T(1e-3);
        const T share = peaked / (peaked + level * level);
        out[i] = far_wanted[i] + share * (near_wanted[i] - far_wanted[i]);
        out[count + i] = far_found[i] + share * (near_found[i] - far_found[i]);
    }
}

template <typename T>
__global__ void matched_light(const T* x, const T* wanted, const T* found, const T* floor_at,
                              int floor_varies, T floor, T gain, T* __restrict__ out,
                              index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        const T least = T(0.02) * sqrt(pixel(floor_at, floor_varies, floor, i)) + T(1e-6);
        const T ratio = 1 + (wanted[i] - found[i]) / (fmax(found[i], T(0)) + least);
        out[i] = x[i] * gain * fmin(fmax(ratio, T(0)), T(2));
    }
}

template <typename T>
__global__ void multiply_add(const T* first, const T* second_at, int second_varies, T second,
                             const T* offset_at, int offset_varies, T offset, T* __restrict__ out,
                             index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        const T added = pixel(offset_at, offset_varies, offset, i);
        out[i] = first[i] * pixel(second_at, second_varies, second, i) + added;
    }
}

template <typename T>
__global__ void hot_count(const T* value, const T* sums, const T* counts, T sigmas, T spill,
                          T* __restrict__ out, index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        const T most = sqrt(fmax(sums[i] - value[i], T(0)) + 1) + sigmas / 2;
        const T least = fmax(sqrt(fmax(value[i], T(0))) - sigmas / 2, T(0));
        out[i] = spill * (counts[i] - 1) * least * least - most * most;
    }
}

template <typename T>
__global__ void hot_level(const T* value, const T* sums, const T* counts, T sigmas, T spill,
                          T slack, T* __restrict__ out, index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        const T most = fmax(sums[i] - value[i], T(0)) + slack;
        out[i] = spill * (counts[i] - 1) * (value[i] - sigmas) - most;
    }
}
