// Terms on differences. One kernel takes the differences from a shared-memory tile, applies the
// prox in registers and updates the dual in place; a second takes the adjoint.
//
// A block is 32 by 8 pixels of one plane. Blocks along z run over the planes of all images.
// Components are z, y, x for the gradient and yy, xx, yx, zz, zy, zx for a Hessian, less those of
// axes that a DIMS-dimensional image lacks.

// Values of KIND; between them is the Hessian with forward mixed differences.
constexpr int GRADIENT = 0, CENTRED_HESSIAN = 2;

constexpr int TILE_X = 32, TILE_Y = BLOCK / TILE_X;

__host__ __device__ constexpr int components(int dims, int kind) {
    return kind == GRADIENT ? dims : dims * (dims + 1) / 2;
}

template <typename T, int KIND>
__device__ constexpr T mixed() {
    return T(1.4142135623730951) / (KIND == CENTRED_HESSIAN ? 4 : 1);
}

// For an index at most one step outside.
__device__ inline int wrap(int i, int length) { return i < 0 ? length - 1 : i >= length ? 0 : i; }

// Sizes, extents (negative where differences wrap around) and the weight of each axis.
template <typename T>
struct Lattice {
    int planes, nz, ny, nx, ez, ey, ex;
    T wz, wy, wx;

    __device__ index_t voxels() const { return index_t(planes) * ny * nx; }
    __device__ index_t at(int plane, int y, int x) const {
        return (index_t(plane) * ny + y) * nx + x;
    }
    // The plane `dz` further in the same image.
    __device__ int shifted(int plane, int dz) const {
        return plane - plane % nz + wrap(plane % nz + dz, nz);
    }
};

// Whether a position lies within the extent, and has a neighbour there ahead, or on both sides.
struct Room {
    bool here, ahead, both;
    __device__ Room(int i, int extent)
        : here(extent < 0 || i < extent),
          ahead(extent < 0 || i + 1 < extent),
          both(extent < 0 || (i > 0 && i + 1 < extent)) {}
};

// Calls finish(index, level, old, moved) at each voxel, where moved = old + step * K point,
// and is zero for differences that do not count.
template <typename T, int DIMS, int KIND, typename Finish>
__device__ inline void for_each_moved(const T* __restrict__ point, const T* dual,
                                      const Lattice<T>& grid, T step, Finish finish) {
    constexpr int COUNT = components(DIMS, KIND);
    constexpr int LAYERS = DIMS < 3 ? 1 : KIND == GRADIENT ? 2 : 3;  // this plane, next, last
    constexpr int ROWS = TILE_Y + 2, COLUMNS = TILE_X + 2;
    __shared__ T tile[LAYERS][ROWS][COLUMNS];
    const int tx = threadIdx.x % TILE_X + 1, ty = threadIdx.x / TILE_X + 1;
    const int left = blockIdx.x * TILE_X, x = left + tx - 1;
    for (int plane = blockIdx.z; plane < grid.planes; plane += gridDim.z) {
        for (int top = blockIdx.y * TILE_Y; top < grid.ny; top += gridDim.y * TILE_Y) {
#pragma unroll
            for (int layer = 0; layer < LAYERS; ++layer) {
                const int source = layer == 0 ? plane : grid.shifted(plane, layer == 1 ? 1 : -1);
                for (int k = threadIdx.x; k < ROWS * COLUMNS; k += BLOCK) {
                    const int row = k / COLUMNS, column = k % COLUMNS;
                    tile[layer][row][column] = point[grid.at(source, wrap(top + row - 1, grid.ny),
                                                             wrap(left + column - 1, grid.nx))];
                }
            }
            __syncthreads();
            const int y = top + ty - 1;
            if (x < grid.nx && y < grid.ny) {
                const Room rz(plane % grid.nz, grid.ez), ry(y, grid.ey), rx(x, grid.ex);
                const auto& near = tile[0];
                const auto& next = tile[LAYERS > 1 ? 1 : 0];
                const T centre = near[ty][tx];
                const T dx = near[ty][tx + 1] - centre, dy = near[ty + 1][tx] - centre;
                const T dz = next[ty][tx] - centre;
                T difference[COUNT];
                bool counts[COUNT];
                int c = 0;
                auto put = [&](T value, bool inside) {
                    difference[c] = value;
                    counts[c++] = inside && rz.here && ry.here && rx.here;
                };
                if constexpr (KIND == GRADIENT) {
                    if constexpr (DIMS > 2) put(grid.wz * dz, rz.ahead);
                    if constexpr (DIMS > 1) put(grid.wy * dy, ry.ahead);
                    put(grid.wx * dx, rx.ahead);
                } else {
                    if constexpr (DIMS > 1) {
                        put(grid.wy * grid.wy * (dy + (near[ty - 1][tx] - centre)), ry.both);
                    }
                    put(grid.wx * grid.wx * (dx + (near[ty][tx - 1] - centre)), rx.both);
                    // A mixed difference runs from `back` to one ahead on both of its axes.
                    constexpr int back = KIND == CENTRED_HESSIAN ? -1 : 0;
                    auto spans = [](Room room) { return back ? room.both : room.ahead; };
                    if constexpr (DIMS > 1) {
                        const T yx = (near[ty + 1][tx + 1] - near[ty + 1][tx + back]) -
                                     (near[ty + back][tx + 1] - near[ty + back][tx + back]);
                        put(mixed<T, KIND>() * grid.wy * grid.wx * yx, spans(ry) && spans(rx));
                    }
                    if constexpr (DIMS > 2) {
                        const auto& last = tile[2];
                        const auto& from = back ? last : near;
                        const T zy = (next[ty + 1][tx] - next[ty + back][tx]) -
                                     (from[ty + 1][tx] - from[ty + back][tx]);
                        const T zx = (next[ty][tx + 1] - next[ty][tx + back]) -
                                     (from[ty][tx + 1] - from[ty][tx + back]);
                        put(grid.wz * grid.wz * (dz + (last[ty][tx] - centre)), rz.both);
                        put(mixed<T, KIND>() * grid.wz * grid.wy * zy, spans(rz) && spans(ry));
                        put(mixed<T, KIND>() * grid.wz * grid.wx * zx, spans(rz) && spans(rx));
                    }
                }
                const index_t i = grid.at(plane, y, x);
                T old[COUNT], moved[COUNT];
#pragma unroll
                for (int k = 0; k < COUNT; ++k) {
                    old[k] = dual[k * grid.voxels() + i];
                    moved[k] = counts[k] ? old[k] + step * difference[k] : T(0);
                }
                finish(i, centre, old, moved);
            }
            __syncthreads();  // before the next tile is loaded
        }
    }
}

template <int COUNT, typename T>
__device__ inline T squared_length(const T* values) {
    T total = 0;
#pragma unroll
    for (int k = 0; k < COUNT; ++k) total += values[k] * values[k];
    return total;
}

template <int COUNT, typename T>
__device__ inline void relax_scaled(T* dual, index_t stride, const T* old, const T* moved, T factor,
                                    T relaxation) {
#pragma unroll
    for (int k = 0; k < COUNT; ++k) relax(dual[k * stride], old[k], moved[k] * factor, relaxation);
}

template <typename T, int DIMS, int KIND>
__global__ void norm_step(const T* __restrict__ point, T* __restrict__ dual, int planes, int nz,
                          int ny, int nx, int ez, int ey, int ex, T wz, T wy, T wx, T step,
                          T relaxation, T shrink, T reach) {
    constexpr int COUNT = components(DIMS, KIND);
    const Lattice<T> grid{planes, nz, ny, nx, ez, ey, ex, wz, wy, wx};
    for_each_moved<T, DIMS, KIND>(point, dual, grid, step, [&](index_t i, T, T* old, T* moved) {
        const T factor = shrink / fmax(sqrt(squared_length<COUNT>(moved)) * reach, T(1));
        relax_scaled<COUNT>(dual + i, grid.voxels(), old, moved, factor, relaxation);
    });
}

template <typename T, int DIMS, int KIND>
__global__ void curvature_step(const T* __restrict__ point, T* __restrict__ dual,
                               T* __restrict__ level_dual, int planes, int nz, int ny, int nx,
                               int ez, int ey, int ex, T wz, T wy, T wx, T step, T level_step,
                               T relaxation, T shift) {
    constexpr int COUNT = components(DIMS, KIND), NEWTON_STEPS = sizeof(T) == 4 ? 4 : 6;
    const Lattice<T> grid{planes, nz, ny, nx, ez, ey, ex, wz, wy, wx};
    for_each_moved<T, DIMS, KIND>(point, dual, grid, step, [&](index_t i, T x, T* old, T* moved) {
        const T old_level = level_dual[i], moved_level = old_level + level_step * x;
        const T centre = moved_level / level_step + shift;
        const T load = squared_length<COUNT>(moved) * (shift / (2 * step * level_step));
        const T distance = fmax(fabs(centre), shift * T(1e-3));
        const T near = centre > 0 ? load / (distance * distance) : sqrt(load / distance);
        T root = fmax(fmax(centre, T(0)) + fmin(cbrt(load), near), shift);
#pragma unroll
        for (int k = 0; k < NEWTON_STEPS; ++k) {
            const T excess = root * root * (root - centre) - load;
            root = fmax(root - excess / (root * (3 * root - 2 * centre)), shift);
        }
        const T target = fmin(moved_level, -level_step * load / (root * root));
        relax(level_dual[i], old_level, target, relaxation);
        relax_scaled<COUNT>(dual + i, grid.voxels(), old, moved, shift / root, relaxation);
    });
}

template <typename T, int DIMS, int KIND>
__global__ void steered_step(const T* __restrict__ point, const T* __restrict__ covariance,
                             T* __restrict__ dual, int planes, int nz, int ny, int nx, int ez,
                             int ey, int ex, T wz, T wy, T wx, T step, T relaxation) {
    const Lattice<T> grid{planes, nz, ny, nx, ez, ey, ex, wz, wy, wx};
    const index_t stride = grid.voxels();
    for_each_moved<T, DIMS, KIND>(point, dual, grid, step, [&](index_t i, T, T* old, T* moved) {
#pragma unroll
        for (int first = 0; first < components(DIMS, KIND); first += 3) {
            const T* entry = covariance + 2 * first * stride + i;
            const T a = 1 + step * entry[0], b = 1 + step * entry[stride];
            const T c = 1 + step * entry[2 * stride], d = step * entry[3 * stride];
            const T e = step * entry[4 * stride], f = step * entry[5 * stride];
            const T m00 = b * c - f * f, m01 = e * f - c * d, m02 = d * f - b * e;
            const T m11 = a * c - e * e, m12 = d * e - a * f, m22 = a * b - d * d;
            const T* h = moved + first;
            const T solved[3] = {m00 * h[0] + m01 * h[1] + m02 * h[2],
                                 m01 * h[0] + m11 * h[1] + m12 * h[2],
                                 m02 * h[0] + m12 * h[1] + m22 * h[2]};
            relax_scaled<3>(dual + first * stride + i, stride, old + first, solved,
                            1 / (a * m00 + d * m01 + e * m02), relaxation);
        }
    });
}

// Each component is read by at most four voxels, so the cache serves as well as a tile would.
// `base` may be `out`.
template <typename T, int DIMS, int KIND>
__global__ void difference_adjoint(const T* __restrict__ dual, const T* base, int has_base, T* out,
                                   int planes, int nz, int ny, int nx, T wz, T wy, T wx) {
    const Lattice<T> grid{planes, nz, ny, nx, 0, 0, 0, wz, wy, wx};
    const int x = blockIdx.x * TILE_X + threadIdx.x % TILE_X;
    if (x >= nx) return;
    for (int plane = blockIdx.z; plane < planes; plane += gridDim.z) {
        for (int y = blockIdx.y * TILE_Y + threadIdx.x / TILE_X; y < ny; y += gridDim.y * TILE_Y) {
            const index_t i = grid.at(plane, y, x);
            // Offsets to the neighbour behind and ahead on each axis.
            const index_t xb = wrap(x - 1, nx) - x, xa = wrap(x + 1, nx) - x;
            const index_t yb = index_t(wrap(y - 1, ny) - y) * nx;
            const index_t ya = index_t(wrap(y + 1, ny) - y) * nx;
            const index_t zb = grid.at(grid.shifted(plane, -1), y, x) - i;
            const index_t za = grid.at(grid.shifted(plane, 1), y, x) - i;
            const T* v = dual + i;
            T total = has_base ? base[i] : T(0);
            auto add = [&](T value) {
                total += value;
                v += grid.voxels();
            };
            if constexpr (KIND == GRADIENT) {
                if constexpr (DIMS > 2) add(wz * (v[zb] - v[0]));
                if constexpr (DIMS > 1) add(wy * (v[yb] - v[0]));
                add(wx * (v[xb] - v[0]));
            } else {
                auto across = [&](index_t behind, index_t ahead, index_t left, index_t right) {
                    if (KIND != CENTRED_HESSIAN) ahead = right = 0;
                    return mixed<T, KIND>() * ((v[behind + left] - v[behind + right]) -
                                               (v[ahead + left] - v[ahead + right]));
                };
                if constexpr (DIMS > 1) add(wy * wy * (v[yb] + v[ya] - 2 * v[0]));
                add(wx * wx * (v[xb] + v[xa] - 2 * v[0]));
                if constexpr (DIMS > 1) add(wy * wx * across(yb, ya, xb, xa));
                if constexpr (DIMS > 2) {
                    add(wz * wz * (v[zb] + v[za] - 2 * v[0]));
                    add(wz * wy * across(zb, za, yb, ya));
                    add(wz * wx * across(zb, za, xb, xa));
                }
            }
            out[i] = total;
        }
    }
}
