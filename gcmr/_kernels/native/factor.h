/* Groups whose rows are independent given a few normal effects u, by the trapezoid rule in u.
 *
 * The log integrand is concave, with curvature between I and C = I + sum w w', for loadings w. On a
 * lattice whose planes are at most h apart in the metric of C, the error is a few exp(-2 pi^2 / h^2)
 * at most, also where the integrand has the sharp edges that defeat Gauss-Hermite rules. Tangent
 * planes bound the region where it is within `depth` of its peak, and only nodes in that region are
 * used. The same nodes give the first and second derivatives (Louis 1982). */
#ifndef GCMR_FACTOR_H
#define GCMR_FACTOR_H

#include "rows.h"

#define LATTICE_RANK 3
#define MOST_WEIGHT 1e100 /* beyond it, the peak was poorly found */
#define AXES(d) for (int d = 0; d < r; d++)

typedef double square_t[MOST_RANK][MOST_RANK];

/* The columns are unit normals of a lattice's planes, at 60 degrees to each other. That makes it
 * hexagonal or body-centred, with the fewest nodes for its h (Petersen and Middleton 1962). */
static const double NORMALS[LATTICE_RANK][LATTICE_RANK] = {
    {0.816496580927726, 0, 0}, {0.28867513459481287, 0.8660254037844386, 0}, {0.5, 0.5, 1}};

typedef struct {
    tile_t mean, at_lower, at_upper;
} seen_t;

/* One group, and a tile of its nodes. */
typedef struct {
    tile_t u[MOST_RANK], pull[MOST_RANK], weight;
    tile_t log_value, top, bottom; /* the integrand is exp(log_value) top / bottom */
    int count, rank;
    ptrdiff_t first, end;
    double centre[MOST_RANK], slope[MOST_RANK], step[MOST_RANK], peak, total, *sums;
    square_t root; /* of the curvature at the centre */
    seen_t *seen;
    tile_t *scores;
} group_t;

/* Nodes basis j for whole j, with j[0] from `at` to `last` on the present line. */
typedef struct {
    double basis[LATTICE_RANK][LATTICE_RANK], low[LATTICE_RANK], high[LATTICE_RANK];
    double j[LATTICE_RANK], at, last;
    int line, n_lines;
    tile_t least, normal[LATTICE_RANK]; /* each plane keeps normal . j >= least */
    tile_t firsts, lasts;               /* of some lines that differ in j[1] */
} lattice_t;

INLINE double lanes_dot(int count, const double *restrict x, const double *restrict y) {
    double sum = 0;
    SUMMING(sum) LANES(k) sum += x[k] * y[k];
    return sum;
}

INLINE double lanes_sum(int count, const double *restrict x) {
    double sum = 0;
    SUMMING(sum) LANES(k) sum += x[k];
    return sum;
}

INLINE void lanes_add(int count, double *restrict total, double factor, const double *restrict x) {
    LANES(k) total[k] += factor * x[k];
}

static inline void cholesky(int r, square_t a) {
    AXES(j)
        for (int i = j; i < r; i++) {
            for (int k = 0; k < j; k++) a[i][j] -= a[i][k] * a[j][k];
            a[i][j] = i == j ? sqrt(a[j][j]) : a[i][j] / a[j][j];
        }
}

INLINE double relative_weight(double log_weight) {
    return vector_exp2(LOG2_E * smaller(larger(log_weight, -200), 400));
}

static inline int has_only_points(const factor_t *job, const group_t *g) {
    int are_points = 1;
    for (ptrdiff_t i = g->first; i < g->end; i++) are_points &= job->lower[i] == job->upper[i];
    return are_points;
}

/* Where the rows say little of an effect, the groups' errors have one sign, and their mean is the
 * lattice's error for the density of u alone. A curvature of this much holds that to exp(-16). */
INLINE double least_curvature(const factor_t *job) { return 0.81 * job->spacing * job->spacing; }

/* The Cholesky factor of C, with more on its diagonal. */
KERNEL void sharpest_root(const factor_t *job, const group_t *g, double more, square_t root) {
    int r = g->rank;
    AXES(d) AXES(e) root[d][e] = (d == e) * (1 + more);
    for (const double *w = job->loadings + g->first * r; w < job->loadings + g->end * r; w += r)
        AXES(d) for (int e = 0; e <= d; e++) root[d][e] += w[d] * w[e];
    cholesky(r, root);
}

/* x becomes L^-T x. */
static inline void solve_upper(int r, square_t root, double *x) {
    for (int i = r - 1; i >= 0; i--) {
        for (int k = i + 1; k < r; k++) x[i] -= root[k][i] * x[k];
        x[i] /= root[i][i];
    }
}

/* The log integrand at the centre, with its slope and curvature. Here the lanes are rows. */
INLINE void factor_expand(const factor_t *job, group_t *restrict g, int are_points) {
    int r = g->rank;
    g->peak = 0;
    AXES(d) {
        g->slope[d] = -g->centre[d], g->peak -= 0.5 * g->centre[d] * g->centre[d];
        AXES(e) g->root[d][e] = d == e;
    }
    for (ptrdiff_t first = g->first; first < g->end; first += TILE) {
        int n = g->end - first < TILE ? (int)(g->end - first) : TILE;
        const double *w = job->loadings + first * r;
        ALIGNED tile_t a, b;
        truncated_t cuts[TILE];
        for (int k = 0; k < n; k++) {
            double mean = 0;
            AXES(d) mean += w[k * r + d] * g->centre[d];
            a[k] = job->lower[first + k] - mean, b[k] = job->upper[first + k] - mean;
        }
        if (!are_points) observe(n, a, b, cuts);
        for (int k = 0; k < n; k++) {
            int is_point = are_points || a[k] == b[k];
            double slope = is_point ? a[k] : cuts[k].mean, bend = is_point ? 1 : 1 - cuts[k].var;
            g->peak += is_point ? -0.5 * slope * slope : cuts[k].log_mass;
            AXES(d) {
                g->slope[d] += slope * w[k * r + d];
                for (int e = 0; e <= d; e++) g->root[d][e] += bend * w[k * r + d] * w[k * r + e];
            }
        }
    }
}

/* Newton's method. The centre plus the last step need only be near the mode, and for points is it. */
KERNEL void factor_centre(const factor_t *job, group_t *restrict g, int are_points) {
    int r = g->rank;
    double *step = g->step, last = -INFINITY;
    AXES(d) g->centre[d] = step[d] = 0;
    for (int iteration = 0;; iteration++) {
        factor_expand(job, g, are_points);
        if (g->peak < last && iteration < 100) {
            AXES(d) g->centre[d] -= step[d] *= 0.5;
            continue;
        }
        cholesky(r, g->root);
        double gain = 0;
        AXES(d) {
            step[d] = g->slope[d];
            for (int e = 0; e < d; e++) step[d] -= g->root[d][e] * step[e];
            step[d] /= g->root[d][d], gain += 0.5 * step[d] * step[d];
        }
        solve_upper(r, g->root, step);
        if (are_points || !(gain > 3) || iteration >= 100) return;
        AXES(d) g->centre[d] += step[d];
        last = g->peak;
    }
}

/* The nodes are the mode plus scale L^-T times some columns. */
INLINE void factor_place(group_t *restrict g, const double *columns, ptrdiff_t stride, double scale) {
    int r = g->rank, count = g->count;
    for (int d = r - 1; d >= 0; d--) {
        double inverse = 1 / g->root[d][d];
        LANES(k) g->u[d][k] = scale * columns[d * stride + k];
        for (int e = d + 1; e < r; e++) lanes_add(count, g->u[d], -g->root[e][d], g->u[e]);
        LANES(k) g->u[d][k] *= inverse;
    }
    AXES(d) LANES(k) g->u[d][k] += g->centre[d] + g->step[d];
}

/* Phi(-|x|) is gauss top / bottom. Fractions leave one division to a row. */
typedef struct {
    tile_t gauss, top, bottom;
} phi_t;

INLINE void phi_at(int count, double end, const double *restrict mean, phi_t *restrict phi) {
    LANES(k) {
        double t = smaller(fabs(end - mean[k]), NEGLIGIBLE);
        fraction_t tail = scaled_tail_fraction(t);
        phi->gauss[k] = -0.5 * LOG2_E * t * t, phi->top[k] = tail.top, phi->bottom[k] = tail.bottom;
    }
    LANES(k) phi->gauss[k] = vector_exp2(phi->gauss[k]);
}

/* Multiply the integrand by the mass of one row's interval, and fill in its densities. */
INLINE void factor_row(int count, double lower, double upper, seen_t *restrict row,
                       double *restrict log_value, double *restrict top, double *restrict bottom) {
    uint64_t far = 0;
    ALIGNED phi_t a, b;
    if ((isinf(lower) != 0) != (isinf(upper) != 0)) {
        int is_below = isinf(lower) != 0;
        double sign = is_below ? 1 : -1, end = is_below ? upper : lower;
        double *restrict at_end = is_below ? row->at_upper : row->at_lower;
        double *restrict at_open = is_below ? row->at_lower : row->at_upper;
        phi_at(count, end, row->mean, &a);
        LANES(k) {
            double x = sign * (end - row->mean[k]), tail = a.gauss[k] * a.top[k];
            double mass = x > 0 ? a.bottom[k] - tail : tail;
            mass = x < -FAR_TAIL ? a.bottom[k] : mass;
            top[k] *= mass, bottom[k] *= a.bottom[k], far |= bits_of(x + FAR_TAIL);
            at_end[k] = INV_SQRT_2PI * a.gauss[k] * a.bottom[k] / mass, at_open[k] = 0;
        }
    } else {
        phi_at(count, lower, row->mean, &a);
        phi_at(count, upper, row->mean, &b);
        LANES(k) {
            double from = lower - row->mean[k], to = upper - row->mean[k];
            double common = a.bottom[k] * b.bottom[k], room = smaller(FAR_TAIL - from, to + FAR_TAIL);
            double below = with_sign_flipped(a.gauss[k] * a.top[k] * b.bottom[k], from);
            double above = with_sign_flipped(b.gauss[k] * b.top[k] * a.bottom[k], to);
            double whole = with_sign_flipped(with_sign_flipped(1, from), to) < 0 ? common : 0;
            double mass = room < 0 ? common : (below - above) + whole;
            double scale = INV_SQRT_2PI * common / mass;
            top[k] *= mass, bottom[k] *= common, far |= bits_of(room);
            row->at_lower[k] = scale * a.gauss[k], row->at_upper[k] = scale * b.gauss[k];
        }
    }
    for (int k = 0; far >> 63 && k < count; k++) {
        double from = lower - row->mean[k], to = upper - row->mean[k];
        if (!(from > FAR_TAIL || to < -FAR_TAIL)) continue;
        truncated_t cut = truncated_moments(from, to);
        log_value[k] += cut.log_mass;
        row->at_lower[k] = cut.at_lower, row->at_upper[k] = cut.at_upper;
    }
}

/* The log integrand at the nodes, and as `pull` the sum of g_i along_i. */
KERNEL void factor_evaluate(const factor_t *job, group_t *restrict g, const double *along) {
    int r = g->rank, count = g->count, n_factors = 0;
    LANES(k) g->log_value[k] = 0, g->top[k] = g->bottom[k] = 1;
    AXES(d) LANES(k) g->log_value[k] -= 0.5 * g->u[d][k] * g->u[d][k], g->pull[d][k] = 0;
    for (ptrdiff_t i = g->first; i < g->end; i++) {
        seen_t *restrict row = g->seen + (i - g->first);
        double lower = job->lower[i], upper = job->upper[i];
        const double *w = job->loadings + i * r, *x = along + i * r;
        double w0 = w[0], w1 = r > 1 ? w[1] : 0, x0 = x[0], x1 = r > 1 ? x[1] : 0;
        LANES(k) row->mean[k] = w0 * g->u[0][k] + w1 * g->u[1][k];
        for (int d = 2; d < r; d++) lanes_add(count, row->mean, w[d], g->u[d]);
        if (lower == upper)
            LANES(k) {
                row->at_lower[k] = lower - row->mean[k], row->at_upper[k] = 0;
                g->log_value[k] -= 0.5 * row->at_lower[k] * row->at_lower[k];
            }
        else
            factor_row(count, lower, upper, row, g->log_value, g->top, g->bottom), n_factors++;
        LANES(k) {
            double slope = row->at_lower[k] - row->at_upper[k];
            g->pull[0][k] += x0 * slope, g->pull[1][k] += x1 * slope;
        }
        for (int d = 2; d < r; d++)
            LANES(k) g->pull[d][k] += x[d] * (row->at_lower[k] - row->at_upper[k]);
        /* A mass in the vector lane exceeds 1e-18, so sixteen cannot underflow. */
        if (n_factors == 16 || (n_factors && i + 1 == g->end)) {
            LANES(k) g->log_value[k] += vector_log(g->top[k] / g->bottom[k]);
            LANES(k) g->top[k] = g->bottom[k] = 1;
            n_factors = 0;
        }
    }
}

/* Add the nodes, with their weights, to the sums behind the first derivatives. */
KERNEL void factor_slopes(const factor_t *job, group_t *restrict g, double *pulls) {
    int r = g->rank, count = g->count;
    ALIGNED tile_t term;
    for (ptrdiff_t i = g->first; i < g->end; i++) {
        const seen_t *restrict row = g->seen + (i - g->first);
        double by_lower = 0, by_upper = 0, squares = 0, *out = job->slopes + i;
        SUMMING(by_lower, by_upper, squares) LANES(k) {
            double slope = row->at_lower[k] - row->at_upper[k];
            by_lower += g->weight[k] * row->at_lower[k], by_upper += g->weight[k] * row->at_upper[k];
            squares += g->weight[k] * slope * (row->mean[k] + slope);
        }
        out[0] -= by_lower, out[job->n_rows] += by_upper;
        out[2 * job->n_rows] += finite_or_zero(job->lower[i]) * by_lower
                                - finite_or_zero(job->upper[i]) * by_upper - squares;
    }
    AXES(d) {
        LANES(k) term[k] = g->weight[k] * g->pull[d][k];
        AXES(e) pulls[d * r + e] += lanes_dot(count, term, g->pull[e]);
    }
}

/* The slopes of the log integrand as the ends move. Four densities at a time spare loads and stores,
 * and an open end has none. */
INLINE void factor_scores(const factor_t *job, group_t *restrict g) {
    int count = g->count, held = 0;
    ptrdiff_t p = job->n_moves, n = job->n_rows;
    const double *densities[4], *moves[4];
    double signs[4];
    for (ptrdiff_t j = 0; j < p; j++) LANES(k) g->scores[j][k] = 0;
    for (ptrdiff_t end = 2 * g->first; end < 2 * g->end || held; end++) {
        ptrdiff_t i = end / 2, is_upper = end % 2;
        if (i >= g->end) {
            densities[held] = densities[0], moves[held] = moves[0], signs[held++] = 0;
        } else if (!isinf(is_upper ? job->upper[i] : job->lower[i])) {
            const seen_t *row = g->seen + (i - g->first);
            densities[held] = is_upper ? row->at_upper : row->at_lower;
            moves[held] = job->moves + is_upper * p * n + i, signs[held++] = is_upper ? 1 : -1;
        }
        if (held < 4) continue;
        const double *restrict a = densities[0], *restrict b = densities[1];
        const double *restrict c = densities[2], *restrict d = densities[3];
        for (ptrdiff_t j = 0; j < p; j++) {
            double *restrict score = g->scores[j], by[4];
            for (int at = 0; at < 4; at++) by[at] = signs[at] * moves[at][j * n];
            LANES(k) score[k] += by[0] * a[k] + by[1] * b[k] + by[2] * c[k] + by[3] * d[k];
        }
        held = 0;
    }
}

/* Likewise for the second. `sums` has the scores' products, and in its last row the scores. */
KERNEL void factor_bends(const factor_t *job, group_t *restrict g) {
    int r = g->rank, count = g->count;
    ptrdiff_t p = job->n_moves, n = job->n_rows;
    ALIGNED tile_t of_lower, of_upper, term;
    tile_t *restrict scores = g->scores;
    for (ptrdiff_t i = g->first; i < g->end; i++) {
        const seen_t *restrict row = g->seen + (i - g->first);
        double lower = finite_or_zero(job->lower[i]), upper = finite_or_zero(job->upper[i]);
        double *out = job->bends + i, is_point = job->lower[i] == job->upper[i];
        double aa = 0, ab = 0, bb = 0;
        SUMMING(aa, ab, bb) LANES(k) {
            double a = row->at_lower[k], b = row->at_upper[k], both = g->weight[k] * a * b;
            double first = g->weight[k] * (a * (lower - row->mean[k] - a) - is_point);
            double second = g->weight[k] * b * (row->mean[k] - upper - b);
            aa += first, ab += both, bb += second;
            of_lower[k] = first + both, of_upper[k] = second + both;
        }
        out[0] += aa, out[n] += ab, out[2 * n] += bb;
        AXES(d) {
            double first = 0, second = 0, square = 0;
            SUMMING(first, second, square) LANES(k) {
                double u = g->u[d][k];
                term[k] = (of_lower[k] + of_upper[k]) * u;
                first += of_lower[k] * u, second += of_upper[k] * u, square += term[k] * u;
            }
            out[(3 + d) * n] -= first, out[(3 + r + d) * n] -= second;
            out[(3 + r * (2 + d) + d) * n] += square;
            for (int e = 0; e < d; e++) {
                double product = lanes_dot(count, g->u[e], term);
                out[(3 + r * (2 + d) + e) * n] += product, out[(3 + r * (2 + e) + d) * n] += product;
            }
        }
    }
    factor_scores(job, g);
    AXES(d) AXES(e) {
        LANES(k) term[k] = g->pull[d][k] * g->u[e][k];
        for (ptrdiff_t j = 0; j < job->n_turns; j++)
            lanes_add(count, scores[p - job->n_turns + j], job->turns[(j * r + d) * r + e], term);
    }
    for (ptrdiff_t j = 0; j < p; j++) {
        g->sums[p * p + j] += lanes_dot(count, g->weight, scores[j]);
        LANES(k) term[k] = g->weight[k] * scores[j][k];
        for (ptrdiff_t i = 0; i <= j; i++) g->sums[j * p + i] += lanes_dot(count, term, scores[i]);
    }
}

/* The columns of `root` become normals of the lattice's planes, each as long as h over their gap.
 * So are their differences. Returns the least of all those squared lengths. */
KERNEL double lattice_normals(const factor_t *job, const group_t *g, double more, square_t root) {
    int r = g->rank, skip = LATTICE_RANK - r;
    double least = INFINITY;
    sharpest_root(job, g, more, root);
    AXES(d) for (int e = 0; e <= d; e++) {
        root[d][e] *= NORMALS[skip + e][skip + e];
        for (int f = e + 1; f <= d; f++) root[d][e] += root[d][f] * NORMALS[skip + f][skip + e];
    }
    AXES(e) for (int f = 0; f <= e; f++) {
        double square = 0;
        AXES(d) {
            double entry = root[d][e] - (f < e) * root[d][f];
            square += entry * entry;
        }
        least = smaller(square, least);
    }
    return least;
}

/* From the probes, which have just been evaluated. Returns the log volume of a cell. */
INLINE double lattice_start(const factor_t *job, const group_t *restrict g, lattice_t *restrict grid) {
    int r = g->rank, count = g->count;
    square_t root;
    double reach = 2 * job->depth, volume = 1;
    double more = least_curvature(job) - lattice_normals(job, g, 0, root);
    if (more > 0) lattice_normals(job, g, more, root);
    memset(grid, 0, offsetof(lattice_t, least));
    LANES(k) grid->least[k] = g->peak - job->depth - g->log_value[k];
    for (int e = 0; e < LATTICE_RANK; e++) LANES(k) grid->normal[e][k] = 0;
    AXES(d) reach += g->slope[d] * g->slope[d];
    AXES(e) {
        /* With a curvature of at least I, the region lies in a ball about centre + slope. */
        double column[MOST_RANK] = {0}, middle = 0, square = 0;
        for (int d = e; d < r; d++)
            middle += root[d][e] * (g->centre[d] + g->slope[d]), square += root[d][e] * root[d][e];
        grid->low[e] = ceil((middle - sqrt(reach * square)) / job->spacing);
        grid->high[e] = floor((middle + sqrt(reach * square)) / job->spacing);
        grid->j[e] = grid->low[e];
        column[e] = job->spacing, volume *= job->spacing * INV_SQRT_2PI / root[e][e];
        solve_upper(r, root, column);
        LANES(k) grid->least[k] += (g->pull[e][k] - g->u[e][k]) * g->u[e][k];
        AXES(d) {
            grid->basis[d][e] = column[d];
            LANES(k) grid->normal[e][k] += column[d] * (g->pull[d][k] - g->u[d][k]);
        }
    }
    grid->j[1] -= 1, grid->at = 1;
    return log(volume);
}

/* Where the planes cut the lines that follow the present one. False if none is left. */
INLINE int lattice_cut(lattice_t *restrict grid, int n_planes) {
    double *j = grid->j;
    if (j[1] >= grid->high[1]) j[1] = grid->low[1] - 1, j[2]++;
    if (j[2] > grid->high[2]) return 0;
    grid->line = 0, grid->n_lines = (int)smaller(grid->high[1] - j[1], TILE);
    int count = padded(grid->n_lines);
    ALIGNED tile_t across;
    double next = j[1] + 1, low = grid->low[0], high = grid->high[0];
    LANES(k) across[k] = next + k, grid->firsts[k] = low, grid->lasts[k] = high;
    for (int plane = 0; plane < n_planes; plane++) {
        double room = grid->least[plane] - j[2] * grid->normal[2][plane];
        double slope = grid->normal[1][plane], scale = 1 / grid->normal[0][plane];
        if (scale < 0) LANES(k) grid->lasts[k] = smaller((room - across[k] * slope) * scale, grid->lasts[k]);
        else LANES(k) grid->firsts[k] = larger((room - across[k] * slope) * scale, grid->firsts[k]);
    }
    return 1;
}

/* Put the next nodes into the group's tile, and return how many there are. */
INLINE int lattice_fill(lattice_t *restrict grid, int n_planes, group_t *restrict g) {
    int r = g->rank, filled = 0;
    double *j = grid->j;
    while (filled < TILE) {
        if (grid->at > grid->last) {
            if (grid->line == grid->n_lines && !lattice_cut(grid, n_planes)) break;
            grid->at = ceil(grid->firsts[grid->line]), grid->last = floor(grid->lasts[grid->line]);
            grid->line++, j[1]++;
            continue;
        }
        int n = (int)smaller(grid->last - grid->at + 1, TILE - filled);
        AXES(d) {
            const double *b = grid->basis[d];
            double first = b[0] * grid->at + b[1] * j[1] + b[2] * j[2];
            for (int k = 0; k < n; k++) g->u[d][filled + k] = first + b[0] * k;
        }
        grid->at += n, filled += n;
    }
    AXES(d) for (int k = filled; k < padded(filled); k++) g->u[d][k] = g->u[d][0];
    return filled;
}

KERNEL void factor_finish(const factor_t *job, const group_t *g, ptrdiff_t group) {
    ptrdiff_t r = g->rank, p = job->n_moves, n = job->n_rows;
    double scale = 1 / g->total, *means = g->sums + p * p;
    if (!job->slopes) return;
    for (ptrdiff_t i = g->first; i < g->end; i++) {
        double *out = job->slopes + i;
        out[0] *= isinf(job->lower[i]) ? 0 : scale, out[n] *= isinf(job->upper[i]) ? 0 : scale;
        out[2 * n] = job->lower[i] == job->upper[i] ? -1 : scale * out[2 * n];
    }
    for (ptrdiff_t at = 0; at < r * r; at++) job->pulls[group * r * r + at] *= scale;
    if (!job->bends) return;
    for (ptrdiff_t at = 0; at < 3 + r * (2 + r); at++)
        for (ptrdiff_t i = g->first; i < g->end; i++) job->bends[at * n + i] *= scale;
    for (ptrdiff_t j = 0; j < p; j++)
        for (ptrdiff_t i = 0; i <= j; i++) {
            double covariance = scale * (g->sums[j * p + i] - scale * means[j] * means[i]);
            job->spread[i * p + j] = job->spread[j * p + i] += job->weights[group] * covariance;
        }
    memset(g->sums, 0, p * (p + 1) * sizeof(double));
}

INLINE int factor_group(const factor_t *job, group_t *restrict g, ptrdiff_t group) {
    g->first = job->edges[group], g->end = job->edges[group + 1], g->total = 0;
    int r = g->rank, are_points = has_only_points(job, g);
    if (!are_points && r > LATTICE_RANK) return 1;
    factor_centre(job, g, are_points);
    if (!isfinite(g->peak)) return 1;
    ALIGNED lattice_t grid;
    double log_volume = 0;
    if (are_points) AXES(d) log_volume -= log(g->root[d][d]);
    /* With intervals, round -1 is of the probes. */
    for (ptrdiff_t done = are_points ? 0 : -1; are_points ? done < job->n_fixed : 1;) {
        int n = 0;
        if (are_points || done < 0) {
            g->count = n = padded(done < 0 ? job->n_probes : job->n_fixed - done);
            if (done < 0) factor_place(g, job->probes, job->n_probes, sqrt(2 * job->depth));
            else factor_place(g, job->fixed + job->n_fixed + done, job->n_fixed, 1);
        } else if (!(g->count = padded(n = lattice_fill(&grid, (int)job->n_probes, g))))
            break;
        int count = g->count;
        factor_evaluate(job, g, done < 0 ? job->loadings : job->features);
        if (done < 0 || (are_points && !done)) /* then the first node is the mode */
            g->peak = are_points ? g->log_value[0] : larger(g->log_value[0], g->peak);
        if (done < 0) {
            log_volume = lattice_start(job, g, &grid), done = 0;
            double lines = (grid.high[1] - grid.low[1] + 1) * (grid.high[2] - grid.low[2] + 1);
            if (!(lines < (double)job->most_nodes * (g->end - g->first))) return 1;
            continue;
        }
        if (are_points)
            LANES(k) g->weight[k] = job->fixed[done + k];
        else
            LANES(k) g->weight[k] = relative_weight(g->log_value[k] - g->peak);
        for (int k = n; k < count; k++) g->weight[k] = 0;
        g->total += lanes_sum(count, g->weight);
        if ((done += n) > job->most_nodes || g->total > MOST_WEIGHT) return 1;
        if (job->slopes) factor_slopes(job, g, job->pulls + group * r * r);
        if (job->bends) factor_bends(job, g);
    }
    job->log_prob[group] = g->peak + log(g->total) + log_volume;
    factor_finish(job, g, group);
    return 0;
}

KERNEL int plain_groups(const factor_t *job, group_t *g) {
    int status = 0;
    for (ptrdiff_t group = 0; group < job->n_groups && !status; group++)
        status = factor_group(job, g, group);
    return status;
}

#endif
