/* GHK through a sparse Cholesky factor, from its last node to its first. */
#ifndef GCMR_SPARSE_H
#define GCMR_SPARSE_H

#include <string.h>

#include "tile.h"

INLINE ptrdiff_t first_far(const sparse_t *graph, ptrdiff_t slot) {
    return graph->starts[graph->slots[slot].node + 1] - graph->slots[slot].n_far;
}

INLINE ptrdiff_t near_end(const sparse_t *graph, ptrdiff_t node) {
    ptrdiff_t slot = graph->slot_of[node];
    return slot < 0 ? graph->starts[node + 1] : first_far(graph, slot);
}

INLINE double coef_at(const sparse_t *graph, ptrdiff_t node, ptrdiff_t at) {
    return graph->by_column[node] * graph->by_row[graph->rows[at]] * graph->factor[at];
}

INLINE ptrdiff_t tile_at(const sparse_t *graph, ptrdiff_t at) { return graph->tile_of[graph->rows[at]]; }

/* Copy the panel's far draws, and after them its coefficients, to the scratch space. */
KERNEL double *panel_gather(const sparse_t *graph, ptrdiff_t last, const tile_t *x) {
    ptrdiff_t width = graph->slots[last].width, n_far = graph->slots[last].n_far;
    ptrdiff_t first = first_far(graph, last);
    double *coefs = graph->scratch + n_far * TILE, *restrict by_row = coefs + n_far * width;
    for (ptrdiff_t far = 0; far < n_far; far++) {
        tile_copy(graph->scratch + far * TILE, x[tile_at(graph, first + far)]);
        by_row[far] = graph->by_row[graph->rows[first + far]];
    }
    for (ptrdiff_t j = 0, slot = last + 1 - width; j < width; j++, slot++) {
        const double *restrict column = graph->factor + first_far(graph, slot);
        double scale = graph->by_column[graph->slots[slot].node], *restrict own = coefs + j * n_far;
        for (ptrdiff_t far = 0; far < n_far; far++) own[far] = scale * by_row[far] * column[far];
    }
    return coefs;
}

KERNEL void panel_forward(const sparse_t *graph, ptrdiff_t last, tile_t *x) {
    int width = graph->slots[last].width, n_far = graph->slots[last].n_far, tile = TILE;
    double *coefs = panel_gather(graph, last, x), one = 1, zero = 0;
    graph->dgemm("N", "N", &tile, &width, &n_far, &one, graph->scratch, &tile, coefs, &n_far, &zero,
                 x[graph->n_read + last + 1 - width], &tile);
}

KERNEL void panel_reverse(const sparse_t *graph, ptrdiff_t last, const tile_t *x, tile_t *x_bar,
                          double *coefs_bar) {
    int width = graph->slots[last].width, n_far = graph->slots[last].n_far, tile = TILE;
    double *coefs = panel_gather(graph, last, x), *found = coefs + n_far * width, one = 1, zero = 0;
    double *sums_bar = x_bar[graph->n_read + last + 1 - width];
    graph->dgemm("N", "T", &tile, &n_far, &width, &one, sums_bar, &tile, coefs, &n_far, &zero, found,
                 &tile);
    for (ptrdiff_t far = 0, first = first_far(graph, last); far < n_far; far++)
        tile_add(x_bar[tile_at(graph, first + far)], 1, found + far * TILE);
    graph->dgemm("T", "N", &n_far, &width, &tile, &one, graph->scratch, &tile, sums_bar, &tile, &zero,
                 coefs, &n_far);
    for (ptrdiff_t j = 0; j < width; j++)
        memcpy(coefs_bar + first_far(graph, last + 1 - width + j), coefs + j * n_far,
               n_far * sizeof(double));
}

KERNEL void sparse_mean(const draws_t *draws, const sparse_t *graph, ptrdiff_t node,
                        const tile_t *restrict x, double *restrict mean) {
    const double *step = draws->steps + node * STEP_WIDTH;
    ptrdiff_t at = graph->starts[node] + 1, end = near_end(graph, node), slot = graph->slot_of[node];
    EACH(k) mean[k] = step[BASE];
    if (step[LOWER] == step[UPPER]) return;
    if (slot >= 0) tile_add(mean, 1, x[graph->n_read + slot]);
    for (; at + 4 <= end; at += 4) {
        double coefs[4];
        for (int j = 0; j < 4; j++) coefs[j] = coef_at(graph, node, at + j);
        tile_add_four(mean, coefs, 1, x[tile_at(graph, at)], x[tile_at(graph, at + 1)],
                      x[tile_at(graph, at + 2)], x[tile_at(graph, at + 3)]);
    }
    for (; at < end; at++) tile_add(mean, coef_at(graph, node, at), x[tile_at(graph, at)]);
}

/* log_weights is (segments, n_draws), or NULL. x is (n_read + n_slots, TILE), and is left with the
 * last tile of draws. */
KERNEL int sparse_forward(const draws_t *draws, const sparse_t *graph, double *log_weights,
                          double *values) {
    ALIGNED tile_t mean, unread, *x = (tile_t *)values;
    for (ptrdiff_t tile = draws->first_tile; tile < draws->end_tile; tile++)
        for (ptrdiff_t s = 0; s < graph->n_segments; s++) {
            ALIGNED weight_t weight;
            weight_reset(TILE, &weight);
            for (ptrdiff_t node = graph->edges[s] - 1; node >= graph->edges[s + 1]; node--) {
                int own = graph->tile_of[node], is_read = own >= 0, slot = graph->slot_of[node];
                if (slot >= 0 && graph->slots[slot].width) panel_forward(graph, slot, x);
                if (!(is_read || log_weights)) continue;
                sparse_mean(draws, graph, node, x, mean);
                step_forward(draws, node, tile, is_read, mean, is_read ? x[own] : unread, &weight, NULL);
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
    tile_t *x_bar = workspace((graph->n_read + graph->n_slots) * sizeof(tile_t));
    ALIGNED tape_t tape;
    if (!x_bar) return -1;
    memset(x_bar, 0, graph->n_read * sizeof(tile_t));
    for (ptrdiff_t s = graph->n_segments - 1; s >= 0; s--)
        for (ptrdiff_t node = graph->edges[s + 1]; node < graph->edges[s]; node++) {
            const double *step = draws->steps + node * STEP_WIDTH;
            sparse_mean(draws, graph, node, x, mean);
            int own = graph->tile_of[node], is_read = own >= 0, slot = graph->slot_of[node];
            step_taped(draws, node, draws->first_tile, is_read, mean, again, NULL, &tape);
            step_reverse(step, &tape, seeds + s * draws->n_draws + draws->first_tile * TILE,
                         is_read ? x_bar[own] : nothing, mean_bar, node_bar + node * STEP_WIDTH);
            int is_drawn = step[LOWER] != step[UPPER];
            if (slot >= 0) {
                tile_copy(x_bar[graph->n_read + slot], is_drawn ? mean_bar : nothing);
                if (graph->slots[slot].width) panel_reverse(graph, slot, x, x_bar, coefs_bar);
            }
            ptrdiff_t end = is_drawn ? near_end(graph, node) : 0;
            for (ptrdiff_t at = graph->starts[node] + 1; at < end; at++) {
                coefs_bar[at] += tile_dot(mean_bar, x[tile_at(graph, at)]);
                tile_add(x_bar[tile_at(graph, at)], coef_at(graph, node, at), mean_bar);
            }
        }
    release(x_bar);
    return 0;
}

#endif
