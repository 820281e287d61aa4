/* The loops over draws and quadrature nodes, compiled once for each instruction set. */
#ifndef GCMR_KERNELS_H
#define GCMR_KERNELS_H

#include <stddef.h>
#include <stdint.h>

#include "truncated.h"

/* Draws are handled TILE at a time, laid out contiguously. */
#define TILE 64

/* Columns of a step. A row is drawn from N(c, SD^2) cut to (LOWER, UPPER), where c is BASE plus
 * a linear function of the earlier draws. Its log weight is log mass + QUAD c^2 / 2 - LIN c.
 * LOWER == UPPER marks a point, which draws and weighs nothing. */
enum { LOWER, UPPER, SD, QUAD, LIN, BASE, STEP_WIDTH };

typedef struct {
    const double *steps;        /* (rows, STEP_WIDTH) */
    const uint32_t *generators; /* (rows,) lattice steps times 2^32; 0 asks for pseudo-random */
    uint64_t key;               /* row i is randomised by a hash of key + i */
    ptrdiff_t n_draws, first_tile, end_tile;
} draws_t;

/* a_i = transitions[moves_i] f_(i-1), or 0 if moves_i < 0;  c_i = BASE + loadings_i . a_i;
 * f_i = a_i + gains_i (z_i - a_i[0]). */
typedef struct {
    ptrdiff_t n_rows, order, first_segment, end_segment;
    const int64_t *edges, *moves;
    const double *transitions, *loadings, *gains;
    double *states; /* (segments, tiles, order, TILE): f on entering each segment */
} chain_t;

/* c_i = BASE + the sum over j < i of coefs[i, j] z_j; with `revisit`, over all j. */
typedef struct {
    ptrdiff_t n_blocks, size;
    int revisit;
    const double *coefs; /* (blocks, size, size) */
    double *latent;      /* (blocks, size, tiles in the call * TILE) or NULL */
} blocks_t;

/* c_j = BASE + the sum of coefs times the draws at `rows`, over column j below its diagonal. They
 * are the entries of `factor` with both scales, and are never stored, as they may be very many.
 * Segment s has the nodes from edges[s] - 1 down to edges[s + 1].
 *
 * A *panel* is some columns that end in the same far rows. Their sums over those are one product of
 * matrices, and are kept in *slots*: tiles that follow those of the nodes that are read. */
typedef struct {
    int32_t node, n_far, width; /* the width is 0 but in the last slot of a panel */
} slot_t;

typedef struct {
    ptrdiff_t n_segments, n_read, n_slots;
    const int64_t *edges, *starts;
    const int32_t *rows;
    const double *factor, *by_column, *by_row;
    const int32_t *tile_of; /* by node, or -1 unless its draw is wanted, as by an earlier column */
    const int32_t *slot_of; /* by node, or -1 */
    const slot_t *slots;
    double *scratch; /* for any panel, (n_far, 2 TILE + width) */
    void (*dgemm)(char *, char *, int *, int *, int *, double *, double *, int *, double *, int *,
                  double *, double *, int *);
} sparse_t;

#define MOST_RANK 12

/* Groups in which row i is loadings_i . u plus a standard normal, and u is standard normal in `rank`
 * dimensions. Its log probability l_i given u has the slope g_i in that mean, and E is over u given
 * the group. A point counts as exp(-x^2 / 2), and has only a lower end. An output may be NULL. */
typedef struct {
    ptrdiff_t n_rows, n_groups, longest, rank, most_nodes, n_probes, n_fixed, n_moves, n_turns;
    double spacing, depth;
    const int64_t *edges;
    const int64_t *inner_edges; /* or NULL; the first of two effects is then new from each of these */
    const double *lower, *upper;
    const double *loadings, *features; /* (rows, rank) */
    const double *probes;  /* (rank, n_probes) the origin, and points near the unit sphere */
    const double *fixed;   /* (1 + rank, n_fixed): weights and nodes that are exact to degree 4 */
    const double *moves;   /* (2, n_moves, rows): how the ends move along some directions */
    const double *turns;   /* (n_turns, rank, rank): the last ones add features . turn to loadings */
    const double *weights; /* (groups,) in `spread` */
    double *log_prob;      /* (groups,) */
    double *slopes;        /* (3, rows): E of l's slope in each end, and of its bend in the mean */
    double *pulls;         /* (groups, rank, rank): E p p', where p is the sum of g_i features_i */
    double *bends;         /* (3 + rank (2 + rank), rows): E of l's second derivatives in lower^2,
                            * lower upper, upper^2, lower loadings, upper loadings and loadings^2 */
    double *spread;        /* (n_moves, n_moves): the covariances of the groups' slopes, summed */
} factor_t;

/* A function that returns an int returns -1 if it cannot allocate its workspace. `factor`
 * returns 1 if a group needs too many nodes. */
typedef struct {
    const char *name;
    int (*chain_forward)(const draws_t *, const chain_t *, double *log_weights);
    int (*chain_reverse)(const draws_t *, const chain_t *, double *seeds, int is_both,
                         double *state_bar, double *row_bar);
    int (*blocks_forward)(const draws_t *, const blocks_t *, double *log_weights);
    int (*blocks_reverse)(const draws_t *, const blocks_t *, const double *seeds,
                          double *mean_bar, double *row_bar);
    int (*sparse_forward)(const draws_t *, const sparse_t *, double *log_weights, double *x);
    int (*sparse_reverse)(const draws_t *, const sparse_t *, const double *seeds, const double *x,
                          double *node_bar, double *coefs_bar);
    int (*factor)(const factor_t *);
    void (*observe)(int n, const double *lower, const double *upper, truncated_t *out);
    void (*count_intervals)(int n, const double *y, const double *mean, const double *k, double *out,
                            ptrdiff_t stride);
    void (*decays)(ptrdiff_t n, const double *x, double *out);
    void (*logit_scores)(int n, const double *logits, double *out, ptrdiff_t stride);
    void (*quantiles)(ptrdiff_t n_tiles, const double *a, const double *b, const double *u,
                      double *x);
    void (*negated_inverse)(double *a, ptrdiff_t m, double *pivots);
} kernels_t;

/* The rank-th best variant that this processor runs, or NULL past the portable one. */
const kernels_t *gcmr_kernels(int rank);

/* The uniforms of one row and tile. */
void gcmr_uniforms(uint64_t key, uint32_t generator, ptrdiff_t tile, double *u);

#endif
