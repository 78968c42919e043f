// Runs CUDA kernels on the host, one fiber per thread and one block at a time.
//
// Each warp runs as far as it can before the next one starts, in forward or reverse order, so a
// missing barrier changes the result. Races between blocks and device rounding do not show.

#include <setjmp.h>
#include <ucontext.h>

#include <algorithm>
#include <cmath>
#include <cstring>
#include <functional>
#include <utility>

#define __global__
#define __device__
#define __host__
#define __shared__ static

namespace {

using std::cbrt, std::fabs, std::fmax, std::fmin, std::log, std::min, std::sqrt, std::tanh;

struct Dim {
    unsigned x, y, z;
};
Dim threadIdx, blockIdx, gridDim;

enum class State { at_shuffle, at_barrier, done };

struct Fiber {
    ucontext_t context;
    jmp_buf jump;
    State state;
    bool started;
    double offered;
    alignas(64) char stack[1 << 16];
};

constexpr int LANES = 32, MOST_THREADS = 256;
Fiber fibers[MOST_THREADS], scheduler;
std::function<void()> kernel_call;

void transfer(Fiber& from, Fiber& to) {
#ifdef __SANITIZE_ADDRESS__
    to.started = true;
    swapcontext(&from.context, &to.context);
#else
    // Far quicker than swapcontext, which makes a system call.
    if (_setjmp(from.jump)) return;
    if (to.started) _longjmp(to.jump, 1);
    to.started = true;
    setcontext(&to.context);
#endif
}

void pause_as(State state) {
    fibers[threadIdx.x].state = state;
    transfer(fibers[threadIdx.x], scheduler);
}

void fiber_main() {
    for (;;) {
        kernel_call();
        pause_as(State::done);
    }
}

void __syncthreads() { pause_as(State::at_barrier); }

double read_lane(double value, int lane) {
    fibers[threadIdx.x].offered = value;
    pause_as(State::at_shuffle);
    value = fibers[threadIdx.x / LANES * LANES + lane].offered;
    pause_as(State::at_shuffle);
    return value;
}

double __shfl_sync(unsigned, double value, int lane) { return read_lane(value, lane % LANES); }
double __shfl_xor_sync(unsigned, double value, int mask) {
    return read_lane(value, threadIdx.x % LANES ^ mask);
}
double __shfl_up_sync(unsigned, double value, int distance) {
    const int lane = threadIdx.x % LANES;
    return read_lane(value, lane >= distance ? lane - distance : lane);
}

template <typename T>
void atomicAdd(T* target, T value) {
    *target += value;
}
void atomicMax(unsigned long long* target, unsigned long long value) {
    *target = std::max(*target, value);
}
long long __double_as_longlong(double value) {
    long long bits;
    std::memcpy(&bits, &value, sizeof bits);
    return bits;
}

int count_state(int first, int count, State state) {
    return std::count_if(fibers + first, fibers + first + count,
                         [&](const Fiber& fiber) { return fiber.state == state; });
}

// False if only some of the threads reach a shuffle or a barrier, which is undefined on a device.
bool run_block(int threads, bool reverse) {
    for (;;) {
        for (int w = 0; w < threads; w += LANES) {
            const int first = reverse ? threads - LANES - w : w;
            int shuffling;
            do {
                for (int k = 0; k < LANES; ++k) {
                    threadIdx = {unsigned(first + (reverse ? LANES - 1 - k : k)), 0, 0};
                    transfer(scheduler, fibers[threadIdx.x]);
                }
                shuffling = count_state(first, LANES, State::at_shuffle);
            } while (shuffling == LANES);
            if (shuffling) return false;
        }
        const int waiting = count_state(0, threads, State::at_barrier);
        if (waiting != threads) return waiting == 0;
    }
}

template <typename... Parameters, std::size_t... I>
void call(void (*kernel)(Parameters...), void** arguments, std::index_sequence<I...>) {
    kernel(*static_cast<Parameters*>(arguments[I])...);
}

// Like a driver, it takes the arguments' types on trust.
template <typename... Parameters>
int launch(void (*kernel)(Parameters...), const Dim* grid, int threads, int reverse,
           void** arguments) {
    if (threads > MOST_THREADS || threads % LANES) return 1;
    for (int k = 0; k < threads && !scheduler.started; ++k) {
        fibers[k].started = false;
        getcontext(&fibers[k].context);
        fibers[k].context.uc_stack = {fibers[k].stack, 0, sizeof fibers[k].stack};
        makecontext(&fibers[k].context, fiber_main, 0);
    }
    scheduler.started = true;
    kernel_call = [&] { call(kernel, arguments, std::index_sequence_for<Parameters...>()); };
    gridDim = *grid;
    for (blockIdx.z = 0; blockIdx.z < grid->z; ++blockIdx.z)
        for (blockIdx.y = 0; blockIdx.y < grid->y; ++blockIdx.y)
            for (blockIdx.x = 0; blockIdx.x < grid->x; ++blockIdx.x)
                if (!run_block(threads, reverse)) {
                    scheduler.started = false;
                    return 2;
                }
    return 0;
}

}  // namespace
