// The layers of the learned prior, as smre_gpu/backend/network.py defines them. Here each
// channel is an image of its own, so that a warp reads and writes whole rows. Images wrap around.

constexpr int HALVING = 2, ACROSS = 3, DOUBLING = 4;
// A thread sums a column of cells for OWN outputs, and so uses each number that it reads from shared
// memory many times. A block stages CHUNK input channels at once.
constexpr int OWN = 8, CHUNK = BLOCK / WARP;

template <typename T>
struct alignas(16) Weights {
    T of[OWN];
};

// Any layer with a matrix, whole. A block takes a tile of 32 cells across for GROUPS * OWN of the
// matrix's columns. REACH is 1 for a square layer. The sizes are those of the coarser of `source`
// and `out`, and `gate_shift` is negative where there is no gate.
template <typename T, int GROUPS, int REACH>
__global__ void __launch_bounds__(BLOCK, 2)
layer(const T* __restrict__ source, const T* __restrict__ gate, const T* __restrict__ matrix,
      const T* __restrict__ bias, const T* __restrict__ base, T* __restrict__ out, int pattern,
      int rectify, int gate_shift, int saturate, int has_base, int planes, int depth, int height,
      int width, int inputs, int outputs) {
    constexpr int CELLS = REACH ? 8 : 4;  // The other layers wait for memory, and not for products.
    constexpr int TALL = BLOCK / WARP / GROUPS * CELLS, SIDE = 2 * REACH + 1;
    constexpr int ROWS = TALL + 2 * REACH, ROW = WARP + 2 * REACH, COLUMNS = GROUPS * OWN;
    constexpr int BATCH = REACH ? 5 : TALL < 8 ? TALL : 8;  // So many reads are under way at once.
    __shared__ T tile[CHUNK][ROWS * ROW];
    __shared__ Weights<T> weights[CHUNK][SIDE * SIDE][GROUPS];

    const int finer_in = !REACH && pattern == HALVING, finer_out = !REACH && pattern == DOUBLING;
    const bool across = !REACH && pattern == ACROSS;
    const int columns = outputs << 2 * finer_out, parts = finer_in ? 4 : across ? 2 : 1;
    unsigned job = blockIdx.x;
    const auto next = [&](unsigned count) {
        const unsigned own = job % count;
        job /= count;
        return int(own);
    };
    const int first_column = next(columns / COLUMNS) * COLUMNS;
    const int left = next((width + WARP - 1) / WARP) * WARP;
    const int top = next((height + TALL - 1) / TALL) * TALL, plane = job;
    const int lane = threadIdx.x % WARP, group = threadIdx.x / WARP % GROUPS;
    const int strip = threadIdx.x / WARP / GROUPS * CELLS;
    const int source_width = width << finer_in, area = (height << finer_in) * source_width;
    const int shift = max(gate_shift, 0), gate_area = area >> 2 * shift;

    T sums[CELLS][OWN] = {};
    for (int first = 0; first < inputs; first += CHUNK) {
        for (int part = 0; part < parts; part++) {
            // Each warp stages one channel. One that the source lacks gets weights of zero.
            const int staged = threadIdx.x / WARP, z = plane % depth;
            const index_t image = index_t(min(first + staged, inputs - 1)) * planes + plane;
            const int to_other = across ? (z + (part ? depth - 1 : 1)) % depth - z : 0;
            const auto read = [&](index_t from, unsigned start, T (&values)[BATCH]) {
                T gates[BATCH];
#pragma unroll
                for (int n = 0; n < BATCH; n++) {
                    // Cells further out than one are never summed into a result.
                    const unsigned place = start + n * WARP;
                    int y = top + place / ROW - REACH, x = left + place % ROW - REACH;
                    y = y < 0 ? height - 1 : y < height ? y : 0;
                    x = x < 0 ? width - 1 : x < width ? x : 0;
                    if (finer_in) y = 2 * y + part / 2, x = 2 * x + part % 2;
                    values[n] = (source + from * area)[y * source_width + x];
                    const int cell = (y >> shift) * (source_width >> shift) + (x >> shift);
                    gates[n] = gate_shift < 0 ? T(1) : (gate + from * gate_area)[cell];
                }
#pragma unroll
                for (int n = 0; n < BATCH; n++) {
                    values[n] = rectify ? rectified(values[n] * gates[n]) : values[n] * gates[n];
                }
            };
            __syncthreads();
#pragma unroll 1
            for (unsigned start = lane; start < ROWS * ROW; start += BATCH * WARP) {
                T values[BATCH], others[BATCH];
                read(image, start, values);
                if (across) read(image + to_other, start, others);
#pragma unroll
                for (int n = 0; n < BATCH; n++) {
                    if (start + n * WARP >= ROWS * ROW) break;
                    tile[staged][start + n * WARP] = across ? others[n] - values[n] : values[n];
                }
            }
#pragma unroll 1
            for (unsigned i = threadIdx.x; i < CHUNK * SIDE * SIDE * GROUPS; i += BLOCK) {
                const int g = i % GROUPS, tap = i / GROUPS % (SIDE * SIDE);
                const int k = i / (GROUPS * SIDE * SIDE), row = (part + tap) * inputs + first + k;
                const auto* at = reinterpret_cast<const Weights<T>*>(matrix + row * columns);
                weights[k][tap][g] = first + k < inputs ? at[first_column / OWN + g] : Weights<T>{};
            }
            __syncthreads();
#pragma unroll 1
            for (int k = 0; k < CHUNK; k++) {
#pragma unroll
                for (int dx = 0; dx < SIDE; dx++) {
                    T cells[CELLS + 2 * REACH];
#pragma unroll
                    for (int y = 0; y < CELLS + 2 * REACH; y++) {
                        cells[y] = tile[k][(strip + y) * ROW + lane + dx];
                    }
#pragma unroll
                    for (int dy = 0; dy < SIDE; dy++) {
                        const Weights<T> own = weights[k][dy * SIDE + dx][group];
#pragma unroll
                        for (int n = 0; n < CELLS * OWN; n++) {
                            sums[n / OWN][n % OWN] += cells[n / OWN + dy] * own.of[n % OWN];
                        }
                    }
                }
            }
        }
    }

    if (left + lane >= width) return;
    const int column = first_column + group * OWN, quarter = column / outputs;
    const int channel = column - quarter * outputs, out_width = width << finer_out;
    const index_t out_area = index_t(height << finer_out) * out_width;
    const index_t step = out_area * planes;
    index_t start = channel * step + plane * out_area +
                    (((top + strip) << finer_out) + quarter / 2) * out_width +
                    ((left + lane) << finer_out) + quarter % 2;
#pragma unroll
    for (int y = 0; y < CELLS; y++, start += out_width << finer_out) {
        if (top + strip + y >= height) return;
#pragma unroll
        for (int j = 0; j < OWN; j++) {
            sums[y][j] += bias[channel + j] + (has_base ? base[start + j * step] : T(0));
        }
#pragma unroll
        for (int j = 0; j < OWN; j++) {
            // The sigmoid is 1 + tanh(value / 2).
            out[start + j * step] = !REACH && saturate ? 2 / (1 + exp(-sums[y][j])) : sums[y][j];
        }
    }
}
