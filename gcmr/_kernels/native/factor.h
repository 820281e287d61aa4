/* Groups whose rows are independent given a few normal effects u, by the trapezoid rule in u.
 *
 * The log integrand is concave, with curvature between I and C = I + sum w w', for loadings w. On a
 * lattice with the step h in the metric of C the error is at most about exp(-2 pi^2 / h^2), also
 * where the integrand has the sharp edges that defeat Gauss-Hermite rules. Tangent planes bound the
 * region where it is within `depth` of its peak, and only nodes in that region are used. The same
 * nodes give the first and second derivatives (Louis 1982). */
#ifndef GCMR_FACTOR_H
#define GCMR_FACTOR_H

#include <stdlib.h>

#include "tile.h"

#define LATTICE_RANK 3
#define AXES(d) for (int d = 0; d < r; d++)

typedef double square_t[MOST_RANK][MOST_RANK];

typedef struct {
    tile_t mean, at_lower, at_upper;
} seen_t;

/* One group, and a tile of its nodes. */
typedef struct {
    tile_t u[MOST_RANK], pull[MOST_RANK], weight;
    weight_t value;
    int count, rank;
    ptrdiff_t first, end;
    double centre[MOST_RANK], slope[MOST_RANK], peak, total, *sums;
    square_t root; /* of the curvature at the centre */
    seen_t *seen;
    tile_t *scores;
} group_t;

/* Nodes basis j for whole j, with j[0] from `at` to `last` on the present line. */
typedef struct {
    double basis[LATTICE_RANK][LATTICE_RANK], low[LATTICE_RANK], high[LATTICE_RANK];
    double j[LATTICE_RANK], at, last;
    tile_t least, normal[LATTICE_RANK]; /* each plane keeps normal . j >= least */
} lattice_t;

INLINE int padded(ptrdiff_t count) { return count < TILE ? ((int)count + 7) & ~7 : TILE; }

INLINE double lanes_dot(int count, const double *restrict x, const double *restrict y) {
    double part[8] = {0};
    for (int at = 0; at < count; at += 8)
#pragma GCC unroll 1
        for (int k = 0; k < 8; k++) part[k] += x[at + k] * y[at + k];
    return ((part[0] + part[4]) + (part[2] + part[6])) + ((part[1] + part[5]) + (part[3] + part[7]));
}

INLINE void lanes_add(int count, double *restrict total, double factor, const double *restrict x) {
    LANES(k) total[k] += factor * x[k];
}

INLINE double finite_or_zero(double x) { return isinf(x) ? 0 : x; }

static inline void cholesky(int r, square_t a) {
    AXES(j)
        for (int i = j; i < r; i++) {
            for (int k = 0; k < j; k++) a[i][j] -= a[i][k] * a[j][k];
            a[i][j] = i == j ? sqrt(a[j][j]) : a[i][j] / a[j][j];
        }
}

/* x becomes L^-T x. */
static inline void solve_upper(int r, square_t root, double *x) {
    for (int i = r - 1; i >= 0; i--) {
        for (int k = i + 1; k < r; k++) x[i] -= root[k][i] * x[k];
        x[i] /= root[i][i];
    }
}

/* The log integrand at the centre, with its slope and curvature. Here the lanes are rows. */
INLINE void factor_expand(const factor_t *job, group_t *restrict g) {
    int r = g->rank;
    g->peak = 0;
    AXES(d) {
        g->slope[d] = -g->centre[d], g->peak -= 0.5 * g->centre[d] * g->centre[d];
        AXES(e) g->root[d][e] = d == e;
    }
    for (ptrdiff_t first = g->first; first < g->end; first += TILE) {
        int count = padded(g->end - first), n = g->end - first < TILE ? g->end - first : TILE;
        const double *lower = job->lower + first, *upper = job->upper + first;
        const double *w = job->loadings + first * r;
        cut_t cut;
        tile_t at_a, at_b, mean, logs;
        LANES(k) cut.a.x[k] = -1, cut.b.x[k] = 1;
        for (int k = 0; k < n; k++) {
            mean[k] = 0;
            AXES(d) mean[k] += w[k * r + d] * g->centre[d];
            if (lower[k] != upper[k]) cut.a.x[k] = lower[k] - mean[k], cut.b.x[k] = upper[k] - mean[k];
        }
        end_evaluate(count, &cut.a);
        end_evaluate(count, &cut.b);
        cut_measure(count, &cut);
        tile_densities(count, &cut, at_a, at_b);
        LANES(k) logs[k] = vector_log(cut.mass[k]);
        for (int k = 0; k < n; k++) {
            double slope = lower[k] - mean[k], bend = 1;
            if (lower[k] == upper[k])
                g->peak -= 0.5 * slope * slope;
            else {
                double a = cut.a.x[k], b = cut.b.x[k];
                g->peak += is_far(&cut, k) ? truncated_moments(a, b).log_mass : logs[k];
                slope = at_a[k] - at_b[k];
                bend = slope * slope - finite_or_zero(a) * at_a[k] + finite_or_zero(b) * at_b[k];
                bend = smaller(larger(bend, 0), 1);
            }
            AXES(d) {
                g->slope[d] += slope * w[k * r + d];
                for (int e = 0; e <= d; e++) g->root[d][e] += bend * w[k * r + d] * w[k * r + e];
            }
        }
    }
}

/* Newton's method. The centre need only be near the mode, but for points one step is exact. */
INLINE void factor_centre(const factor_t *job, group_t *restrict g, int are_points) {
    int r = g->rank;
    double step[MOST_RANK], last = -INFINITY;
    AXES(d) g->centre[d] = step[d] = 0;
    for (int iteration = 0;; iteration++) {
        factor_expand(job, g);
        if (g->peak < last && !are_points && iteration < 100) {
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
        if (are_points ? iteration : !(gain > 0.25) || iteration >= 100) return;
        solve_upper(r, g->root, step);
        AXES(d) g->centre[d] += step[d];
        last = g->peak;
    }
}

/* The nodes are the centre plus scale L^-T times some columns. */
INLINE void factor_place(group_t *restrict g, const double *columns, ptrdiff_t stride, double scale) {
    int r = g->rank, count = g->count;
    for (int d = r - 1; d >= 0; d--) {
        double inverse = 1 / g->root[d][d];
        LANES(k) g->u[d][k] = scale * columns[d * stride + k];
        for (int e = d + 1; e < r; e++) lanes_add(count, g->u[d], -g->root[e][d], g->u[e]);
        LANES(k) g->u[d][k] *= inverse;
    }
    AXES(d) LANES(k) g->u[d][k] += g->centre[d];
}

/* The log integrand at the nodes, and as `pull` the sum of g_i along_i. */
INLINE void factor_evaluate(const factor_t *job, group_t *restrict g, const double *along) {
    int r = g->rank, count = g->count;
    weight_reset(count, &g->value);
    AXES(d) LANES(k) g->value.log_part[k] -= 0.5 * g->u[d][k] * g->u[d][k], g->pull[d][k] = 0;
    for (ptrdiff_t i = g->first; i < g->end; i++) {
        seen_t *restrict row = g->seen + (i - g->first);
        double lower = job->lower[i], upper = job->upper[i], loading = job->loadings[i * r];
        LANES(k) row->mean[k] = loading * g->u[0][k];
        for (int d = 1; d < r; d++) lanes_add(count, row->mean, job->loadings[i * r + d], g->u[d]);
        if (lower == upper)
            LANES(k) {
                row->at_lower[k] = lower - row->mean[k], row->at_upper[k] = 0;
                g->value.log_part[k] -= 0.5 * row->at_lower[k] * row->at_lower[k];
            }
        else {
            cut_t cut;
            tile_cut(count, row->mean, 1, lower, upper, &cut);
            weight_multiply(count, &g->value, &cut);
            tile_densities(count, &cut, row->at_lower, row->at_upper);
        }
        AXES(d) {
            double x = along[i * r + d];
            LANES(k) g->pull[d][k] += x * (row->at_lower[k] - row->at_upper[k]);
        }
    }
    weight_settle(count, &g->value);
}

/* Add the nodes, with their weights, to the sums behind the first derivatives. */
INLINE void factor_slopes(const factor_t *job, group_t *restrict g, double *pulls) {
    int r = g->rank, count = g->count;
    tile_t term;
    for (ptrdiff_t i = g->first; i < g->end; i++) {
        const seen_t *restrict row = g->seen + (i - g->first);
        double lower = finite_or_zero(job->lower[i]), upper = finite_or_zero(job->upper[i]);
        double *out = job->slopes + 3 * i;
        if (!isinf(job->lower[i])) out[0] -= lanes_dot(count, g->weight, row->at_lower);
        if (job->lower[i] == job->upper[i]) continue;
        if (!isinf(job->upper[i])) out[1] += lanes_dot(count, g->weight, row->at_upper);
        LANES(k) {
            double slope = row->at_lower[k] - row->at_upper[k];
            term[k] = lower * row->at_lower[k] - upper * row->at_upper[k]
                      - slope * (row->mean[k] + slope);
        }
        out[2] += lanes_dot(count, g->weight, term);
    }
    AXES(d) {
        LANES(k) term[k] = g->weight[k] * g->pull[d][k];
        AXES(e) pulls[d * r + e] += lanes_dot(count, term, g->pull[e]);
    }
}

/* Likewise for the second. `sums` has the scores' products, and in its last row the scores. */
INLINE void factor_bends(const factor_t *job, group_t *restrict g) {
    int r = g->rank, count = g->count;
    ptrdiff_t p = job->n_moves;
    tile_t aa, ab, bb, term, by_u[MOST_RANK], *restrict scores = g->scores;
    AXES(d) LANES(k) by_u[d][k] = g->weight[k] * g->u[d][k];
    for (ptrdiff_t j = 0; j < p; j++) LANES(k) scores[j][k] = 0;
    for (ptrdiff_t i = g->first; i < g->end; i++) {
        const seen_t *restrict row = g->seen + (i - g->first);
        double lower = finite_or_zero(job->lower[i]), upper = finite_or_zero(job->upper[i]);
        double *out = job->bends + i * (3 + r * (2 + r)), is_point = job->lower[i] == job->upper[i];
        LANES(k) {
            double a = row->at_lower[k], b = row->at_upper[k];
            aa[k] = a * (lower - row->mean[k] - a) - is_point;
            ab[k] = a * b, bb[k] = b * (row->mean[k] - upper - b);
        }
        out[0] += lanes_dot(count, g->weight, aa);
        out[1] += lanes_dot(count, g->weight, ab);
        out[2] += lanes_dot(count, g->weight, bb);
        LANES(k) aa[k] += ab[k], bb[k] += ab[k];
        AXES(d) {
            out[3 + d] -= lanes_dot(count, by_u[d], aa);
            out[3 + r + d] -= lanes_dot(count, by_u[d], bb);
            LANES(k) term[k] = (aa[k] + bb[k]) * g->u[d][k];
            for (int e = 0; e <= d; e++) out[3 + r * (2 + d) + e] += lanes_dot(count, by_u[e], term);
        }
        for (ptrdiff_t j = 0; j < p; j++) {
            double by_lower = job->moves[2 * i * p + j], by_upper = job->moves[(2 * i + 1) * p + j];
            LANES(k) scores[j][k] += by_upper * row->at_upper[k] - by_lower * row->at_lower[k];
        }
    }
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

/* From the probes, which have just been evaluated. Returns the log volume of a cell. */
INLINE double lattice_start(const factor_t *job, const group_t *restrict g, lattice_t *restrict grid) {
    int r = g->rank, count = g->count;
    square_t root;
    double reach = 2 * job->depth, volume = 1;
    AXES(d) AXES(e) root[d][e] = d == e;
    for (const double *w = job->loadings + g->first * r; w < job->loadings + g->end * r; w += r)
        AXES(d) for (int e = 0; e <= d; e++) root[d][e] += w[d] * w[e];
    cholesky(r, root);
    memset(grid, 0, offsetof(lattice_t, least));
    LANES(k) grid->least[k] = g->peak - job->depth - g->value.log_part[k];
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

/* Put the next nodes into the group's tile, and return how many there are. */
INLINE int lattice_fill(lattice_t *restrict grid, int count, group_t *restrict g) {
    int r = g->rank, filled = 0;
    double *j = grid->j;
    while (filled < TILE && j[2] <= grid->high[2]) {
        if (grid->at > grid->last) {
            if (++j[1] > grid->high[1]) {
                j[1] = grid->low[1] - 1, j[2]++;
                continue;
            }
            double low = grid->low[0], high = grid->high[0];
            tile_t ends;
            LANES(k) ends[k] = (grid->least[k] - j[1] * grid->normal[1][k] - j[2] * grid->normal[2][k])
                               / grid->normal[0][k];
            for (int k = 0; k < count; k++)
                if (grid->normal[0][k] < 0) high = smaller(ends[k], high);
                else low = larger(ends[k], low);
            grid->at = ceil(low), grid->last = floor(high);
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

static inline void factor_finish(const factor_t *job, const group_t *g, ptrdiff_t group) {
    ptrdiff_t r = g->rank, p = job->n_moves, width = 3 + r * (2 + r);
    double scale = 1 / g->total, *means = g->sums + p * p;
    if (!job->slopes) return;
    for (ptrdiff_t at = 3 * g->first; at < 3 * g->end; at++) job->slopes[at] *= scale;
    for (ptrdiff_t i = g->first; i < g->end; i++)
        if (job->lower[i] == job->upper[i]) job->slopes[3 * i + 2] = -1;
    for (ptrdiff_t at = 0; at < r * r; at++) job->pulls[group * r * r + at] *= scale;
    if (!job->bends) return;
    for (double *row = job->bends + width * g->first; row < job->bends + width * g->end; row += width) {
        for (ptrdiff_t at = 0; at < width; at++) row[at] *= scale;
        AXES(d) for (int e = 0; e < d; e++) row[3 + r * (2 + e) + d] = row[3 + r * (2 + d) + e];
    }
    for (ptrdiff_t j = 0; j < p; j++)
        for (ptrdiff_t i = 0; i <= j; i++) {
            double covariance = scale * (g->sums[j * p + i] - scale * means[j] * means[i]);
            job->spread[i * p + j] = job->spread[j * p + i] += job->weights[group] * covariance;
        }
    memset(g->sums, 0, p * (p + 1) * sizeof(double));
}

INLINE int factor_group(const factor_t *job, group_t *restrict g, ptrdiff_t group) {
    int r = g->rank, are_points = 1;
    g->first = job->edges[group], g->end = job->edges[group + 1], g->total = 0;
    for (ptrdiff_t i = g->first; i < g->end; i++) are_points &= job->lower[i] == job->upper[i];
    if (!are_points && r > LATTICE_RANK) return 1;
    factor_centre(job, g, are_points);
    if (!isfinite(g->peak)) return 1;
    lattice_t grid;
    double log_volume = 0;
    if (are_points) AXES(d) log_volume -= log(g->root[d][d]);
    /* The first round of a group with intervals is that of its probes. */
    for (ptrdiff_t done = are_points ? 0 : -1; are_points ? done < job->n_fixed : 1;) {
        int n = 0;
        if (are_points || done < 0) {
            g->count = n = padded(done < 0 ? job->n_probes : job->n_fixed - done);
            factor_place(g, done < 0 ? job->probes : job->fixed + job->n_fixed + done,
                         done < 0 ? job->n_probes : job->n_fixed, done < 0 ? sqrt(2 * job->depth) : 1);
        } else if (!(g->count = padded(n = lattice_fill(&grid, (int)job->n_probes, g))))
            break;
        int count = g->count;
        factor_evaluate(job, g, done < 0 ? job->loadings : job->features);
        if (done < 0) {
            log_volume = lattice_start(job, g, &grid), done = 0;
            double lines = (grid.high[1] - grid.low[1] + 1) * (grid.high[2] - grid.low[2] + 1);
            if (!(lines < (double)job->most_nodes * (g->end - g->first))) return 1;
            continue;
        }
        if (are_points)
            LANES(k) g->weight[k] = job->fixed[done + k];
        else
            LANES(k) {
                double log_weight = smaller(larger(g->value.log_part[k] - g->peak, -200), 400);
                g->weight[k] = k < n ? vector_exp2(LOG2_E * log_weight) : 0;
            }
        for (int k = 0; k < n; k++) g->total += g->weight[k];
        if ((done += n) > job->most_nodes || g->total > 1e100) return 1; /* or the centre was poor */
        if (job->slopes) factor_slopes(job, g, job->pulls + group * r * r);
        if (job->bends) factor_bends(job, g);
    }
    job->log_prob[group] = g->peak + log(g->total) + log_volume;
    factor_finish(job, g, group);
    return 0;
}

INLINE int factor(const factor_t *job) {
    ptrdiff_t p = job->n_moves;
    int status = 0;
    group_t g;
    g.rank = (int)job->rank;
    g.seen = malloc(job->longest * sizeof(seen_t));
    g.scores = calloc(p * (TILE + p + 1) + 1, sizeof(double));
    if (g.seen && g.scores) g.sums = (double *)(g.scores + p);
    else status = -1;
    for (ptrdiff_t group = 0; group < job->n_groups && !status; group++)
        status = factor_group(job, &g, group);
    free(g.seen);
    free(g.scores);
    return status;
}

#endif
