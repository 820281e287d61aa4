/* GHK within dense blocks of one size. */
#ifndef GCMR_BLOCKS_H
#define GCMR_BLOCKS_H

#include "tile.h"

/* total += the sum over j < count of weights[j * stride] tiles[j]. */
KERNEL void tile_combine(double *restrict total, const double *weights, ptrdiff_t stride,
                         const tile_t *restrict tiles, ptrdiff_t count) {
    ptrdiff_t j = 0;
    for (; j + 4 <= count; j += 4)
        tile_add_four(total, weights + j * stride, stride, tiles[j], tiles[j + 1], tiles[j + 2],
                      tiles[j + 3]);
    for (; j < count; j++) tile_add(total, weights[j * stride], tiles[j]);
}

/* Where a row's tile lies in a (rows, tiles in the call * TILE) array. */
INLINE double *tile_of(const draws_t *draws, double *array, ptrdiff_t row, ptrdiff_t tile) {
    return array + (row * (draws->end_tile - draws->first_tile) + tile - draws->first_tile) * TILE;
}

INLINE void block_pass(const draws_t *draws, const blocks_t *blocks, ptrdiff_t block,
                       ptrdiff_t tile, tile_t *z, weight_t *weight, tape_t *tape) {
    ptrdiff_t m = blocks->size;
    if (blocks->revisit)
        for (ptrdiff_t i = 0; i < m; i++)
            tile_copy(z[i], tile_of(draws, blocks->latent, block * m + i, tile));
    for (ptrdiff_t i = 0, row = block * m; i < m; i++, row++) {
        const double *step = draws->steps + row * STEP_WIDTH;
        ALIGNED tile_t mean;
        EACH(k) mean[k] = step[BASE];
        if (step[LOWER] != step[UPPER])
            tile_combine(mean, blocks->coefs + row * m, 1, z, blocks->revisit ? m : i);
        int is_read = i + 1 < m || blocks->latent;
        if (weight) step_forward(draws, row, tile, is_read, mean, z[i], weight, NULL);
        else step_taped(draws, row, tile, is_read, mean, z[i], NULL, tape + i);
        if (blocks->latent) tile_copy(tile_of(draws, blocks->latent, row, tile), z[i]);
    }
}

/* log_weights is (blocks, n_draws). */
KERNEL int blocks_forward(const draws_t *draws, const blocks_t *blocks, double *log_weights) {
    tile_t *z = workspace(blocks->size * sizeof(tile_t));
    if (!z) return -1;
    for (ptrdiff_t block = 0; block < blocks->n_blocks; block++)
        for (ptrdiff_t tile = draws->first_tile; tile < draws->end_tile; tile++) {
            ALIGNED weight_t weight;
            weight_reset(TILE, &weight);
            block_pass(draws, blocks, block, tile, z, &weight, NULL);
            weight_settle(TILE, &weight);
            tile_copy(log_weights + block * draws->n_draws + tile * TILE, weight.log_part);
        }
    release(z);
    return 0;
}

/* Fills mean_bar like `latent`; their product, left to BLAS, is the adjoint of the coefs. */
KERNEL int blocks_reverse(const draws_t *draws, const blocks_t *blocks, const double *seeds,
                          double *mean_bar, double *row_bar) {
    ptrdiff_t m = blocks->size;
    tape_t *tape = workspace(m * (sizeof(tape_t) + 2 * sizeof(tile_t)));
    if (!tape) return -1;
    tile_t *z = (tile_t *)(tape + m), *bar = z + m;
    for (ptrdiff_t block = 0; block < blocks->n_blocks; block++)
        for (ptrdiff_t tile = draws->first_tile; tile < draws->end_tile; tile++) {
            block_pass(draws, blocks, block, tile, z, NULL, tape);
            for (ptrdiff_t i = m - 1, row = block * m + i; i >= 0; i--, row--) {
                ALIGNED tile_t z_bar;
                EACH(k) z_bar[k] = 0;
                if (i + 1 < m)
                    tile_combine(z_bar, blocks->coefs + (row + 1) * m + i, m, bar + i + 1, m - i - 1);
                step_reverse(draws->steps + row * STEP_WIDTH, tape + i,
                             seeds + block * draws->n_draws + tile * TILE, z_bar, bar[i],
                             row_bar + row * STEP_WIDTH);
                tile_copy(tile_of(draws, mean_bar, row, tile), bar[i]);
            }
        }
    release(tape);
    return 0;
}

#endif
