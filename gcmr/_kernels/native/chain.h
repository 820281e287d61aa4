/* GHK along a state-space chain. The reverse pass replays one segment at a time from the state
 * that the forward pass saved, so its tape does not grow with the series. */
#ifndef GCMR_CHAIN_H
#define GCMR_CHAIN_H

#include "tile.h"

INLINE int continues(const chain_t *chain, ptrdiff_t row) {
    return row < chain->n_rows && chain->moves[row] >= 0;
}

/* One row: from the last filtered state to the predicted and the new filtered state. */
INLINE void chain_step(const draws_t *draws, const chain_t *chain, ptrdiff_t row, ptrdiff_t tile,
                       const tile_t *last, tile_t *restrict predicted, tile_t *filtered,
                       double *restrict z, weight_t *restrict weight, int is_taped,
                       tape_t *restrict tape) {
    ptrdiff_t r = chain->order;
    double base = draws->steps[row * STEP_WIDTH + BASE];
    ALIGNED tile_t mean;
    EACH(k) mean[k] = base;
    for (ptrdiff_t i = 0; i < r; i++) {
        if (chain->moves[row] < 0) {
            EACH(k) predicted[i][k] = 0;
            continue;
        }
        const double *transition = chain->transitions + (chain->moves[row] * r + i) * r;
        EACH(k) predicted[i][k] = transition[r - 1] * last[r - 1][k];
        for (ptrdiff_t j = 0; j < r - 1; j++)
            if (transition[j] != 0) tile_add(predicted[i], transition[j], last[j]);
        tile_add(mean, chain->loadings[row * r + i], predicted[i]);
    }
    if (is_taped) step_taped(draws, row, tile, continues(chain, row + 1), mean, z, weight, tape);
    else step_forward(draws, row, tile, continues(chain, row + 1), mean, z, weight, NULL);
    for (ptrdiff_t i = 0; i < r; i++) {
        double gain = chain->gains[row * r + i];
        EACH(k) filtered[i][k] = predicted[i][k] + gain * (z[k] - predicted[0][k]);
    }
}

INLINE tile_t *saved_state(const draws_t *draws, const chain_t *chain, ptrdiff_t segment,
                           ptrdiff_t tile) {
    return (tile_t *)chain->states + (segment * (draws->n_draws / TILE) + tile) * chain->order;
}

/* The state that enters a row, unless it starts a group. */
INLINE void state_copy(const chain_t *chain, ptrdiff_t row, tile_t *copy, const tile_t *state) {
    for (ptrdiff_t i = 0; continues(chain, row) && i < chain->order; i++) tile_copy(copy[i], state[i]);
}

/* log_weights is (segments, n_draws); states has one more segment than there are. */
KERNEL int chain_forward(const draws_t *draws, const chain_t *chain, double *log_weights) {
    ptrdiff_t r = chain->order;
    ALIGNED tile_t z;
    tile_t *predicted = workspace(2 * r * sizeof(tile_t));
    if (!predicted) return -1;
    tile_t *filtered = predicted + r;
    for (ptrdiff_t s = chain->first_segment; s < chain->end_segment; s++)
        for (ptrdiff_t tile = draws->first_tile; tile < draws->end_tile; tile++) {
            ALIGNED weight_t weight;
            weight_reset(TILE, &weight);
            state_copy(chain, chain->edges[s], filtered, saved_state(draws, chain, s, tile));
            for (ptrdiff_t row = chain->edges[s]; row < chain->edges[s + 1]; row++)
                chain_step(draws, chain, row, tile, filtered, predicted, filtered, z, &weight, 0,
                           NULL);
            weight_settle(TILE, &weight);
            state_copy(chain, chain->edges[s + 1], saved_state(draws, chain, s + 1, tile), filtered);
            tile_copy(log_weights + s * draws->n_draws + tile * TILE, weight.log_part);
        }
    release(predicted);
    return 0;
}

/* Reverse of chain_step. state_bar enters as the adjoint of f_i and leaves as that of f_(i-1).
 * bar holds the adjoints of the step, the loadings, the gains and the transition, in that order. */
INLINE void chain_step_reverse(const draws_t *draws, const chain_t *chain, ptrdiff_t row,
                               const tile_t *last, const tile_t *predicted, const double *z,
                               const tape_t *tape, const double *seed, tile_t *restrict state_bar,
                               tile_t *restrict predicted_bar, double *restrict bar) {
    ptrdiff_t r = chain->order;
    double *loading_bar = bar + STEP_WIDTH, *gain_bar = loading_bar + r, *move_bar = gain_bar + r;
    ALIGNED tile_t innovation, z_bar, mean_bar;
    EACH(k) innovation[k] = z[k] - predicted[0][k], z_bar[k] = 0;
    for (ptrdiff_t i = 0; i < r; i++) {
        gain_bar[i] += tile_dot(state_bar[i], innovation);
        tile_add(z_bar, chain->gains[row * r + i], state_bar[i]);
    }
    step_reverse(draws->steps + row * STEP_WIDTH, tape, seed, z_bar, mean_bar, bar);
    for (ptrdiff_t i = 0; i < r; i++) {
        double loading = chain->loadings[row * r + i];
        EACH(k) predicted_bar[i][k] = state_bar[i][k] + loading * mean_bar[k], state_bar[i][k] = 0;
    }
    if (chain->moves[row] < 0) return;
    tile_add(predicted_bar[0], -1, z_bar);
    const double *transition = chain->transitions + chain->moves[row] * r * r;
    for (ptrdiff_t i = 0; i < r; i++) {
        loading_bar[i] += tile_dot(mean_bar, predicted[i]);
        for (ptrdiff_t j = 0; j < r; j++) {
            if (transition[i * r + j] == 0) continue; /* and so does not vary */
            move_bar[i * r + j] += tile_dot(predicted_bar[i], last[j]);
            tile_add(state_bar[j], transition[i * r + j], predicted_bar[i]);
        }
    }
}

/* The weights over the largest so far, whose log is `top`. The `size` adjoints so far follow it. */
INLINE void own_seeds(const double *logs, double *top, double *restrict seed, double *bar,
                      ptrdiff_t size) {
    double last = *top;
    EACH(k) *top = larger(*top, logs[k]);
    EACH(k) seed[k] = vector_exp2(LOG2_E * larger(logs[k] - *top, -600));
    if (*top == last || last == -INFINITY) return;
    last = exp(last - *top);
    for (ptrdiff_t i = 0; i < size; i++) bar[i] *= last;
}

/* seeds is (segments, n_draws), state_bar (tiles, order, TILE); row_bar starts at the call's
 * first row. Segments that are whole groups need no forward pass: `is_both` fills `seeds` with their
 * log weights, and takes as seeds the weights over the largest among the call's tiles. */
KERNEL int chain_reverse(const draws_t *draws, const chain_t *chain, double *seeds, int is_both,
                         double *state_bar, double *row_bar) {
    ptrdiff_t r = chain->order, width = STEP_WIDTH + r * (2 + r), longest = 1;
    for (ptrdiff_t s = chain->first_segment; s < chain->end_segment; s++)
        if (chain->edges[s + 1] - chain->edges[s] > longest)
            longest = chain->edges[s + 1] - chain->edges[s];
    tape_t *tape = workspace(longest * sizeof(tape_t) + (longest + 1) * (2 * r + 1) * sizeof(tile_t));
    if (!tape) return -1;
    tile_t *z = (tile_t *)(tape + longest), *predicted = z + longest;
    tile_t *predicted_bar = predicted + longest * r, *filtered = predicted_bar + r;
    double top = 0;
    for (ptrdiff_t s = chain->end_segment - 1; s >= chain->first_segment; s--)
        for (ptrdiff_t tile = draws->first_tile; tile < draws->end_tile; tile++) {
            ptrdiff_t first = chain->edges[s], length = chain->edges[s + 1] - first;
            double *bar = row_bar + (first - chain->edges[chain->first_segment]) * width;
            double *seed = seeds + s * draws->n_draws + tile * TILE;
            ALIGNED weight_t weight;
            weight_reset(TILE, &weight);
            state_copy(chain, first, filtered, saved_state(draws, chain, s, tile));
            for (ptrdiff_t i = 0; i < length; i++)
                chain_step(draws, chain, first + i, tile, filtered + i * r, predicted + i * r,
                           filtered + (i + 1) * r, z[i], is_both ? &weight : NULL, 1, tape + i);
            if (is_both) {
                weight_settle(TILE, &weight);
                tile_copy(seed, weight.log_part);
                top = tile == draws->first_tile ? -INFINITY : top;
                own_seeds(weight.log_part, &top, seed = weight.product, bar, length * width);
            }
            for (ptrdiff_t i = length - 1; i >= 0; i--)
                chain_step_reverse(draws, chain, first + i, filtered + i * r, predicted + i * r,
                                   z[i], tape + i, seed,
                                   (tile_t *)state_bar + tile * r, predicted_bar, bar + i * width);
        }
    release(tape);
    return 0;
}

#endif
