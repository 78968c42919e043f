// The learned prior's steps in which each pixel stands alone, as smre_gpu/backend/steps.py
// defines them. Results are stacked in `out`. Three parameters `name_at, name_varies, name` stand
// for an image that may be even.

template <typename T>
__device__ inline T pixel(const T* image, int varies, T even, index_t i) {
    return varies ? image[i] : even;
}

template <typename T>
__device__ inline T dark_level(T shot, T floor) {
    return T(0.02) * shot + T(0.1) * sqrt(floor);
}

template <typename T>
__device__ inline T squashed(T x) {
    return x / sqrt(1 + fabs(x));
}

template <typename T>
struct Local {
    T mean, shot, floor, dark, level, noise;

    __device__ Local(T around, T own_shot, T own_floor) : floor(own_floor) {
        mean = around + dark_level(own_shot, floor);
        shot = own_shot + mean / 25000;
        dark = dark_level(shot, floor);
        level = sqrt(mean);
        noise = sqrt(shot + floor / mean) / 2;
    }

    __device__ T brightness() const { return fmin(fmax(level / (8 * noise) - 2, T(0)), T(1)); }
};

template <typename T>
__global__ void measured_intensity(const T* intensity, T* __restrict__ out, index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        out[i] = measured(intensity[i]) ? intensity[i] : T(0);
        out[count + i] = measured(intensity[i]);
    }
}

template <typename T>
__global__ void at_full_gain(const T* data, const T* gain, const T* offset_at, int offset_varies,
                             T offset, const T* floor_at, int floor_varies, T floor, T shot,
                             T* __restrict__ out, index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        out[i] = (data[i] - pixel(offset_at, offset_varies, offset, i)) / gain[i];
        out[count + i] = shot / gain[i];
        out[2 * count + i] = pixel(floor_at, floor_varies, floor, i) / (gain[i] * gain[i]);
    }
}

template <typename T>
__global__ void weighted_mean(const T* sums, const T* weights, T least, T* __restrict__ out,
                              index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        out[i] = fmax(sums[i] / (weights[i] + least), T(0));
    }
}

template <typename T>
__global__ void first_guess(const T* sums, const T* weights, const T* around, const T* shot_at,
                            int shot_varies, T shot, const T* floor_at, int floor_varies, T floor,
                            T* __restrict__ out, index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        const T mean = (sums[i] + T(0.02) * around[i]) / (weights[i] + T(0.02));
        out[i] = fmax(mean, T(0)) + dark_level(pixel(shot_at, shot_varies, shot, i),
                                               pixel(floor_at, floor_varies, floor, i));
    }
}

template <typename T>
__global__ void root_deviation(const T* x, const T* intensity, const T* around, const T* shot_at,
                               int shot_varies, T shot, const T* floor_at, int floor_varies,
                               T floor, T* __restrict__ out, index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        const Local<T> local(around[i], pixel(shot_at, shot_varies, shot, i),
                             pixel(floor_at, floor_varies, floor, i));
        const T variance = local.noise * local.noise, deviation = sqrt(x[i]) - local.level;
        const T least = variance * local.mean / (4 * local.mean + 16 * variance);
        out[i] = measured(intensity[i]) ? 2 * deviation * deviation + least : T(0);
    }
}

template <typename T>
__global__ void setting_features(const T* intensity, const T* around, const T* spread,
                                 const T* shot_at, int shot_varies, T shot, const T* floor_at,
                                 int floor_varies, T floor, T* __restrict__ out, index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        const Local<T> local(around[i], pixel(shot_at, shot_varies, shot, i),
                             pixel(floor_at, floor_varies, floor, i));
        out[i] = log(local.level / local.noise) / 2 - T(0.7);
        out[count + i] = log(sqrt(spread[i]) / local.noise + T(0.02));
        out[2 * count + i] = !measured(intensity[i]);
        out[3 * count + i] = local.floor / (local.shot * local.mean + local.floor);
        out[4 * count + i] = local.brightness();
    }
}

template <typename T>
__global__ void whitened_residual(const T* fitted, const T* intensity, const T* around,
                                  const T* shot_at, int shot_varies, T shot, const T* floor_at,
                                  int floor_varies, T floor, T* __restrict__ out, index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        const Local<T> local(around[i], pixel(shot_at, shot_varies, shot, i),
                             pixel(floor_at, floor_varies, floor, i));
        const T expected = T(0.7) * fmax(fitted[i], T(0)) + T(0.3) * local.mean;
        const T variance = local.shot * (expected + T(0.02) * local.shot) + local.floor;
        out[i] = measured(intensity[i]) ? (intensity[i] - fitted[i]) / sqrt(variance) : T(0);
    }
}

template <typename T>
__global__ void stage_features(const T* x, const T* mild, const T* sharp, const T* around,
                               const T* spread, const T* shot_at, int shot_varies, T shot,
                               const T* floor_at, int floor_varies, T floor, T mild_gain,
                               T sharp_gain, T* __restrict__ out, index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        const Local<T> local(around[i], pixel(shot_at, shot_varies, shot, i),
                             pixel(floor_at, floor_varies, floor, i));
        out[i] = squashed((sqrt(x[i]) - local.level) / (sqrt(spread[i]) + T(0.05) * local.noise));
        out[count + i] = log(x[i] / (50 * local.dark) + T(0.02)) / 2 - T(0.7);
        out[2 * count + i] = squashed(mild[i] * mild_gain);
        out[3 * count + i] = squashed(sharp[i] * sharp_gain);
    }
}

template <typename T>
__global__ void stage_update(const T* x, const T* mild, const T* sharp, const T* around,
                             const T* spread, const T* shot_at, int shot_varies, T shot,
                             const T* floor_at, int floor_varies, T floor, T least_share,
                             const T* added, const T* grown, const T* of_mild, const T* of_sharp,
                             T* __restrict__ out, index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        const Local<T> local(around[i], pixel(shot_at, shot_varies, shot, i),
                             pixel(floor_at, floor_varies, floor, i));
        const T root = sqrt(x[i]);
        const T drawn = sqrt(spread[i]) * (added[i] + grown[i] * root / (2 * local.level));
        const T change = drawn + local.noise * (of_mild[i] * mild[i] + of_sharp[i] * sharp[i] / 2);
        const T moved = root + fmax(local.brightness(), least_share) * change;
        out[i] = moved * moved;
    }
}

template <typename T>
__global__ void intensity_balance(const T* x, const T* fitted, const T* intensity, const T* around,
                              const T* shot_at, int shot_varies, T shot, const T* floor_at,
                              int floor_varies, T floor, T* __restrict__ out, index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        const Local<T> local(around[i], pixel(shot_at, shot_varies, shot, i),
                             pixel(floor_at, floor_varies, floor, i));
        const bool seen = measured(intensity[i]);
        out[i] = seen ? intensity[i] - fitted[i] : T(0);
        const T faint = T(1e-4) * local.shot + T(0.025) * sqrt(local.floor);
        out[count + i] = (seen + T(1e-3)) * (fmax(fitted[i], T(0)) + faint);
        out[2 * count + i] = seen ? (x[i] - fitted[i]) * (x[i] - fitted[i]) : T(0);
    }
}

template <typename T>
__global__ void peak_growth(const T* lacking, const T* found, const T* detail, T* __restrict__ out,
                            index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        const T relative = 4 * detail[i] / (found[i] * found[i]);
        const T share = relative * relative / (1 + relative * relative);
        out[i] = fmin(fmax(share * lacking[i] / found[i], T(-0.95)), T(1));
    }
}

template <typename T>
__global__ void dark_ring_filled(const T* x, const T* nearby, T depth, T share, T* __restrict__ out,
                            index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        out[i] = x[i] + share * fmax(nearby[i] - depth * x[i], T(0));
    }
}

template <typename T>
__global__ void intensity_given(const T* x, const T* growth, const T* intensity, T* __restrict__ out,
                            index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        out[i] = measured(intensity[i]) ? x[i] * growth[i] : T(0);
    }
}

template <typename T>
__global__ void wide_growth(const T* lacking, const T* found, const T* given, T* __restrict__ out,
                            index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        out[i] = fmin(fmax((lacking[i] - given[i]) / found[i], T(-0.95)), T(1));
    }
}

template <typename T>
__global__ void grown(const T* x, const T* growth, const T* more, T* __restrict__ out,
                      index_t count) {
    for (index_t i = first_thread(); i < count; i += all_threads()) {
        out[i] = x[i] * fmax(1 + growth[i] + more[i], T(0.05));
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
