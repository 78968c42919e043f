// Joined in front of every .cu file. NVRTC has no standard headers, so none is used.

using index_t = long long;

constexpr int WARP = 32;
constexpr int BLOCK = 256;
constexpr unsigned ALL_LANES = 0xffffffffu;

template <typename T>
struct alignas(2 * sizeof(T)) Complex {
    T re, im;
};

// NaN marks a pixel that was not measured.
template <typename T>
__device__ inline bool measured(T value) {
    return value == value;
}

template <typename T>
__device__ inline T not_measured() {
    return T(__longlong_as_double(-1));
}

template <typename T>
__device__ inline void relax(T& dual, T old, T target, T relaxation) {
    dual = old + relaxation * (target - old);
}

// The network's ReLU with a round corner.
template <typename T>
__device__ inline T rectified(T value) {
    return value * fmin(fmax(value * T(1.0 / 3) + T(0.5), T(0)), T(1));
}

__device__ inline index_t first_thread() { return index_t(blockIdx.x) * BLOCK + threadIdx.x; }
__device__ inline index_t all_threads() { return index_t(gridDim.x) * BLOCK; }

struct Sum {
    __device__ double operator()(double a, double b) const { return a + b; }
};

struct Largest {
    __device__ double operator()(double a, double b) const { return fmax(a, b); }
};

// Every lane gets the result.
template <typename Combine>
__device__ inline double warp_reduce(double value, Combine combine) {
    for (int distance = WARP / 2; distance > 0; distance /= 2) {
        value = combine(value, __shfl_xor_sync(ALL_LANES, value, distance));
    }
    return value;
}

// Thread 0 gets the result. Zero must be neutral for `combine`.
template <typename Combine>
__device__ inline double block_reduce(double value, Combine combine) {
    __shared__ double of_warp[BLOCK / WARP];
    value = warp_reduce(value, combine);
    if (threadIdx.x % WARP == 0) of_warp[threadIdx.x / WARP] = value;
    __syncthreads();
    value = threadIdx.x < BLOCK / WARP ? of_warp[threadIdx.x] : 0.0;
    __syncthreads();  // before the next call writes to of_warp
    return threadIdx.x < WARP ? warp_reduce(value, combine) : 0.0;
}

// Every thread of a block calls these two, and one of them changes the total.
__device__ inline void add_to(double& total, double value) {
    value = block_reduce(value, Sum());
    if (threadIdx.x == 0) atomicAdd(&total, value);
}

// Doubles that are not negative order as their bit patterns do.
__device__ inline void raise_to(double& largest, double value) {
    const auto bits = __double_as_longlong(block_reduce(value, Largest()));
    if (threadIdx.x == 0) atomicMax(reinterpret_cast<long long*>(&largest), bits);
}
