/* The factor form of inner groups, each with an effect u, within outer ones that share an effect v.
 *
 * Given v the inner groups are independent, so each has a *line* of nodes in u at every node in v.
 * Both integrands are log-concave, and both steps follow the bound in factor.h. A first sweep gives
 * the weights, and a second the derivatives on the nodes that have any. */
#ifndef GCMR_NESTED_H
#define GCMR_NESTED_H

#include "factor.h"

#define MOST_LINES 1024
#define MOST_KEPT (1 << 24) /* nodes of one outer group, whose weights are held between the sweeps */
#define SQRT_3 1.7320508075688772

/* With points alone these are exact, at 0 and at sqrt(3) deviations to each side. */
static const double HERMITE[3] = {1. / 6, 2. / 3, 1. / 6};

/* An inner group. Given v, its u has about the mean origin + slope v and the deviation sd. */
typedef struct {
    double origin, slope, sd, step;
    int are_points;
} ridge_t;

/* The weights of its nodes start `at` some place, are relative to exp(peak), and add up to `total`. */
typedef struct {
    double first, peak, total;
    ptrdiff_t count, at;
} line_t;

typedef struct {
    void *start;
    size_t size;
} buffer_t;

typedef struct {
    const int64_t *edges;
    ptrdiff_t n_inner, n_lines, n_nodes;
    buffer_t ridges, lines, weights; /* the lines are (n_lines, n_inner) */
    double v[MOST_LINES], log_value[MOST_LINES], share[MOST_LINES];
    double *own, *all; /* (n_lines, n_moves + 1): scores and the pull on v, summed with weights */
    int filled, line_of[TILE];
} nest_t;

static void *reserved(buffer_t *buffer, size_t size) {
    if (size <= buffer->size) return buffer->start;
    void *grown = realloc(buffer->start, size + size / 2);
    if (grown) buffer->start = grown, buffer->size = size + size / 2;
    return grown;
}

INLINE line_t *line_at(const nest_t *nest, ptrdiff_t line, ptrdiff_t inner) {
    return (line_t *)nest->lines.start + line * nest->n_inner + inner;
}

INLINE double nest_step(const factor_t *job, double sharpest) {
    return job->spacing / sqrt(larger(sharpest, least_curvature(job)));
}

INLINE void nest_put(nest_t *nest, group_t *g, ptrdiff_t line, double u) {
    int k = nest->filled++;
    g->u[0][k] = u, g->u[1][k] = nest->v[line], nest->line_of[k] = (int)line;
}

/* Evaluate the nodes that have been put in the tile, and return how many there were. */
KERNEL int nest_evaluate(const factor_t *job, nest_t *nest, group_t *g, const double *along) {
    int n = nest->filled;
    g->count = padded(n), nest->filled = 0;
    for (int k = n; k < g->count; k++) g->u[0][k] = g->u[0][0], g->u[1][k] = g->u[1][0], g->weight[k] = 0;
    factor_evaluate(job, g, along);
    return n;
}

/* Where some lines start and end. With a curvature of at least 1, each probe gives a parabola that
 * lies above the log integrand. */
KERNEL int nest_bound(const factor_t *job, nest_t *nest, group_t *g, ptrdiff_t inner, ptrdiff_t from,
                      ptrdiff_t to) {
    const ridge_t *ridge = (ridge_t *)nest->ridges.start + inner;
    double reach = ridge->are_points ? ridge->step : sqrt(2 * job->depth) * ridge->sd;
    for (ptrdiff_t at = from; at < to; at++)
        for (int side = -1; side < 2; side++)
            nest_put(nest, g, at, ridge->origin + ridge->slope * nest->v[at] + side * reach);
    nest_evaluate(job, nest, g, job->loadings);
    for (ptrdiff_t at = from, k = 0; at < to; at++, k += 3) {
        double peak = larger(larger(g->log_value[k], g->log_value[k + 1]), g->log_value[k + 2]);
        double low = -INFINITY, high = INFINITY, first = g->u[0][k], count = 3;
        if (!ridge->are_points) {
            for (ptrdiff_t j = k; j < k + 3; j++) {
                double slope = g->pull[0][j] - g->u[0][j];
                double half = sqrt(slope * slope + 2 * (g->log_value[j] - peak + job->depth));
                low = larger(g->pull[0][j] - half, low), high = smaller(g->pull[0][j] + half, high);
            }
            low = ceil(low / ridge->step), first = low * ridge->step;
            count = floor(high / ridge->step) - low + 1;
        }
        if (!(isfinite(peak) && count > 0 && nest->n_nodes + count < MOST_KEPT)) return 1;
        *line_at(nest, at, inner) = (line_t){first, peak, 0, (ptrdiff_t)count, nest->n_nodes};
        nest->n_nodes += (ptrdiff_t)count;
    }
    return 0;
}

/* Integrate one inner group on the lines that are new. */
KERNEL int nest_weigh(const factor_t *job, nest_t *nest, group_t *g, ptrdiff_t inner, ptrdiff_t from) {
    const ridge_t *ridge = (ridge_t *)nest->ridges.start + inner;
    ptrdiff_t to = nest->n_lines, done = nest->n_nodes;
    g->first = nest->edges[inner], g->end = nest->edges[inner + 1];
    for (ptrdiff_t at = from; at < to; at += TILE / 3)
        if (nest_bound(job, nest, g, inner, at, at + TILE / 3 < to ? at + TILE / 3 : to)) return 1;
    if (nest->n_nodes > job->most_nodes * nest->n_inner) return 1;
    double *weights = reserved(&nest->weights, (nest->n_nodes + TILE) * sizeof(double));
    if (!weights) return -1;
    ALIGNED tile_t peaks;
    for (ptrdiff_t at = from; at < to; at++) {
        const line_t *line = line_at(nest, at, inner);
        if (ridge->are_points) memcpy(weights + line->at, HERMITE, sizeof(HERMITE));
        else for (ptrdiff_t j = 0; j < line->count; j++) {
            peaks[nest->filled] = line->peak;
            nest_put(nest, g, at, line->first + j * ridge->step);
            if (nest->filled < TILE && (at + 1 < to || j + 1 < line->count)) continue;
            int n = nest_evaluate(job, nest, g, job->features), count = g->count;
            for (int k = n; k < count; k++) peaks[k] = 0;
            LANES(k) weights[done + k] = relative_weight(g->log_value[k] - peaks[k]);
            done += n;
        }
    }
    double cell = ridge->are_points ? ridge->sd : ridge->step * INV_SQRT_2PI;
    for (ptrdiff_t at = from; at < to; at++) {
        line_t *line = line_at(nest, at, inner);
        for (ptrdiff_t j = 0; j < line->count; j++) line->total += weights[line->at + j];
        if (!(line->total < MOST_WEIGHT)) return 1;
        /* Each group's integrand has the density of v in it, which counts only once. */
        nest->log_value[at] += line->peak + log(cell * line->total) + 0.5 * nest->v[at] * nest->v[at];
    }
    return 0;
}

KERNEL int nest_add_lines(const factor_t *job, nest_t *nest, group_t *g, double first, double step,
                          double count) {
    ptrdiff_t from = nest->n_lines;
    if (!(from + count <= MOST_LINES)) return 1;
    for (int j = 0; j < count; j++) {
        double v = nest->v[nest->n_lines] = first + j * step;
        nest->log_value[nest->n_lines++] = -0.5 * v * v;
    }
    int status = reserved(&nest->lines, nest->n_lines * nest->n_inner * sizeof(line_t)) ? 0 : -1;
    for (ptrdiff_t inner = 0; inner < nest->n_inner && !status; inner++)
        status = nest_weigh(job, nest, g, inner, from);
    return status;
}

static double nest_peak(const nest_t *nest) {
    double peak = -INFINITY;
    for (ptrdiff_t at = 0; at < nest->n_lines; at++) peak = larger(nest->log_value[at], peak);
    return peak;
}

/* Add lines beyond the `last`, until concavity shows that the next would be too deep to count. */
KERNEL int nest_extend(const factor_t *job, nest_t *nest, group_t *g, ptrdiff_t last, ptrdiff_t before,
                       double precision) {
    double step = nest->v[last] - nest->v[before], bend = precision * step * step;
    for (;;) {
        double rise = nest->log_value[last] - nest->log_value[before];
        double room = nest->log_value[last] - nest_peak(nest) + job->depth;
        if (room + rise < 0) return 0;
        double count = larger(floor((rise + sqrt(rise * rise + 2 * bend * fabs(room))) / bend), 1);
        int status = nest_add_lines(job, nest, g, nest->v[last] + step, step, count);
        if (status) return status;
        before = count > 1 ? nest->n_lines - 2 : last, last = nest->n_lines - 1;
    }
}

/* The first sweep. Laplace's approximation to each inner group says where to start in v. */
KERNEL int nest_integrate(const factor_t *job, nest_t *nest, group_t *g, double *log_prob) {
    ridge_t *ridges = reserved(&nest->ridges, nest->n_inner * sizeof(ridge_t));
    if (!ridges) return -1;
    double precision = 1, mean = 0, sharpest = 1, total = 0;
    int are_points = 1, status;
    for (ptrdiff_t inner = 0; inner < nest->n_inner; inner++) {
        g->first = nest->edges[inner], g->end = nest->edges[inner + 1];
        int is_exact = has_only_points(job, g);
        factor_centre(job, g, is_exact);
        double u = g->centre[0] + g->step[0], v = g->centre[1] + g->step[1], sd = 1 / g->root[0][0];
        double slope = -g->root[1][0] * sd, own = g->root[1][1] * g->root[1][1];
        square_t root;
        sharpest_root(job, g, 0, root);
        double step = is_exact ? SQRT_3 * sd : nest_step(job, root[0][0] * root[0][0]);
        ridges[inner] = (ridge_t){u - slope * v, slope, sd, step, is_exact};
        precision += own - 1, mean += own * v, sharpest += root[1][1] * root[1][1] - 1;
        are_points &= is_exact;
    }
    mean /= precision, nest->n_lines = nest->n_nodes = 0;
    if (are_points) {
        double step = SQRT_3 / sqrt(precision);
        if ((status = nest_add_lines(job, nest, g, mean - step, step, 3))) return status;
        memcpy(nest->share, HERMITE, sizeof(HERMITE));
        *log_prob = nest->log_value[1] - 0.5 * log(precision);
        return 0;
    }
    double step = nest_step(job, sharpest), reach = 1.1 * sqrt(2 * job->depth / precision);
    double low = ceil((mean - reach) / step), count = floor((mean + reach) / step) - low + 1;
    if ((status = nest_add_lines(job, nest, g, low * step, step, count))) return status;
    ptrdiff_t last = nest->n_lines - 1;
    if ((status = nest_extend(job, nest, g, 0, 1, precision))) return status;
    if ((status = nest_extend(job, nest, g, last, last - 1, precision))) return status;
    double peak = nest_peak(nest);
    for (ptrdiff_t at = 0; at < nest->n_lines; at++)
        total += nest->share[at] = exp(nest->log_value[at] - peak);
    for (ptrdiff_t at = 0; at < nest->n_lines; at++) nest->share[at] /= total;
    *log_prob = peak + log(total * step * INV_SQRT_2PI);
    return 0;
}

/* Scores of two inner groups are independent given v, so their products are those of their means:
 * the square of the sum over all the groups, less the square of each. */
static void nest_add_squares(const factor_t *job, const nest_t *nest, const double *sums, double sign,
                             group_t *g, double *pulls) {
    ptrdiff_t p = job->n_moves;
    for (ptrdiff_t at = 0; at < nest->n_lines; at++, sums += p + 1) {
        double scale = sign / larger(nest->share[at], 1e-100);
        pulls[3] += scale * sums[p] * sums[p];
        for (ptrdiff_t j = 0; j < p; j++)
            for (ptrdiff_t i = 0; i <= j; i++) g->sums[j * p + i] += scale * sums[j] * sums[i];
    }
}

KERNEL void nest_add_tile(const factor_t *job, nest_t *nest, group_t *g, double *pulls) {
    ptrdiff_t p = job->n_moves, n = nest_evaluate(job, nest, g, job->features);
    factor_slopes(job, g, pulls);
    if (job->bends) factor_bends(job, g);
    for (ptrdiff_t k = 0; k < n; k++) {
        double *sums = nest->own + nest->line_of[k] * (p + 1);
        for (ptrdiff_t j = 0; j < p; j++) sums[j] += g->weight[k] * g->scores[j][k];
        sums[p] += g->weight[k] * g->pull[1][k];
    }
}

/* The second sweep. Only the diagonal of `pulls` has a meaning, as u and v are independent. */
KERNEL void nest_differentiate(const factor_t *job, nest_t *nest, group_t *g, double *pulls) {
    ptrdiff_t size = nest->n_lines * (job->n_moves + 1);
    double least = 0;
    for (ptrdiff_t at = 0; at < nest->n_lines; at++) least = larger(nest->share[at], least);
    least *= exp(-job->depth);
    memset(nest->all, 0, size * sizeof(double));
    for (ptrdiff_t inner = 0; inner < nest->n_inner; inner++) {
        double step = ((ridge_t *)nest->ridges.start)[inner].step;
        g->first = nest->edges[inner], g->end = nest->edges[inner + 1];
        memset(nest->own, 0, size * sizeof(double));
        for (ptrdiff_t at = 0; at < nest->n_lines; at++) {
            const line_t *line = line_at(nest, at, inner);
            const double *weights = (double *)nest->weights.start + line->at;
            double share = nest->share[at], scale = share / line->total;
            for (ptrdiff_t j = 0; j < line->count; j++) {
                if (share * weights[j] < least) continue;
                g->weight[nest->filled] = scale * weights[j];
                nest_put(nest, g, at, line->first + j * step);
                if (nest->filled == TILE) nest_add_tile(job, nest, g, pulls);
            }
        }
        if (nest->filled) nest_add_tile(job, nest, g, pulls);
        nest_add_squares(job, nest, nest->own, -1, g, pulls);
        for (ptrdiff_t at = 0; at < size; at++) nest->all[at] += nest->own[at];
    }
    nest_add_squares(job, nest, nest->all, 1, g, pulls);
}

KERNEL int nested_groups(const factor_t *job, group_t *g) {
    nest_t *nest = calloc(1, sizeof(nest_t));
    if (!nest) return -1;
    ptrdiff_t size = MOST_LINES * (job->n_moves + 1);
    int status = (nest->own = malloc(2 * size * sizeof(double))) ? 0 : -1;
    nest->edges = job->inner_edges;
    for (ptrdiff_t group = 0; group < job->n_groups && !status; group++) {
        nest->edges += nest->n_inner, nest->n_inner = 0, nest->all = nest->own + size;
        while (nest->edges[nest->n_inner] < job->edges[group + 1]) nest->n_inner++;
        if ((status = nest_integrate(job, nest, g, job->log_prob + group)) || !job->slopes) continue;
        nest_differentiate(job, nest, g, job->pulls + 4 * group);
        g->first = job->edges[group], g->end = job->edges[group + 1], g->total = 1;
        factor_finish(job, g, group);
    }
    free(nest->ridges.start), free(nest->lines.start), free(nest->weights.start);
    free(nest->own), free(nest);
    return status;
}

#endif
