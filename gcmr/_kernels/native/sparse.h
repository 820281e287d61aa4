/* GHK through a sparse Cholesky factor, from its last node to its first. */
#ifndef GCMR_SPARSE_H
#define GCMR_SPARSE_H

#include "tile.h"

KERNEL void sparse_mean(const draws_t *draws, const sparse_t *graph, ptrdiff_t node,
                        const tile_t *restrict x, double *restrict mean) {
    const double *step = draws->steps + node * STEP_WIDTH;
    EACH(k) mean[k] = step[BASE];
    if (step[LOWER] == step[UPPER]) return;
    ptrdiff_t at = graph->starts[node] + 1, end = graph->starts[node + 1];
    for (; at + 4 <= end; at += 4) { /* which loads and stores the mean a quarter as often */
        const double *c = graph->coefs + at;
        const int32_t *row = graph->rows + at;
        const double *x0 = x[row[0]], *x1 = x[row[1]], *x2 = x[row[2]], *x3 = x[row[3]];
        EACH(k) mean[k] += (c[0] * x0[k] + c[1] * x1[k]) + (c[2] * x2[k] + c[3] * x3[k]);
    }
    for (; at < end; at++) tile_add(mean, graph->coefs[at], x[graph->rows[at]]);
}

/* log_weights is (segments, n_draws), or NULL. x is (nodes, TILE), and is left with the last tile
 * of the nodes that are read. */
KERNEL int sparse_forward(const draws_t *draws, const sparse_t *graph, double *log_weights,
                          double *values) {
    ALIGNED tile_t mean, unread, *x = (tile_t *)values;
    for (ptrdiff_t tile = draws->first_tile; tile < draws->end_tile; tile++)
        for (ptrdiff_t s = 0; s < graph->n_segments; s++) {
            ALIGNED weight_t weight;
            weight_reset(TILE, &weight);
            for (ptrdiff_t node = graph->edges[s] - 1; node >= graph->edges[s + 1]; node--) {
                int is_read = graph->is_read[node];
                if (!(is_read || log_weights)) continue;
                sparse_mean(draws, graph, node, x, mean);
                step_forward(draws, node, tile, is_read, mean, is_read ? x[node] : unread, &weight, NULL);
            }
            if (!log_weights) continue;
            weight_settle(TILE, &weight);
            tile_copy(log_weights + s * draws->n_draws + tile * TILE, weight.log_part);
        }
    return 0;
}

/* x holds the draws of the call's one tile. Each node's step is replayed, so there is no tape. */
KERNEL int sparse_reverse(const draws_t *draws, const sparse_t *graph, const double *seeds,
                          const double *values, double *node_bar, double *coefs_bar) {
    const tile_t *x = (const tile_t *)values;
    ALIGNED tile_t mean, mean_bar, again, nothing = {0};
    tile_t *x_bar = workspace(graph->edges[0] * sizeof(tile_t));
    ALIGNED tape_t tape;
    if (!x_bar) return -1;
    for (ptrdiff_t node = 0; node < graph->edges[0]; node++)
        if (graph->is_read[node]) EACH(k) x_bar[node][k] = 0;
    for (ptrdiff_t s = graph->n_segments - 1; s >= 0; s--)
        for (ptrdiff_t node = graph->edges[s + 1]; node < graph->edges[s]; node++) {
            const double *step = draws->steps + node * STEP_WIDTH;
            sparse_mean(draws, graph, node, x, mean);
            int is_read = graph->is_read[node];
            step_taped(draws, node, draws->first_tile, is_read, mean, again, NULL, &tape);
            step_reverse(step, &tape, seeds + s * draws->n_draws + draws->first_tile * TILE,
                         is_read ? x_bar[node] : nothing, mean_bar, node_bar + node * STEP_WIDTH);
            if (step[LOWER] == step[UPPER]) continue;
            for (ptrdiff_t at = graph->starts[node] + 1; at < graph->starts[node + 1]; at++) {
                coefs_bar[at] += tile_dot(mean_bar, x[graph->rows[at]]);
                tile_add(x_bar[graph->rows[at]], graph->coefs[at], mean_bar);
            }
        }
    release(x_bar);
    return 0;
}

#endif
