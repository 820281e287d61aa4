/* All the loops, for the instruction set that the including file has named. */
#include "blocks.h"
#include "chain.h"
#include "factor.h"
#include "inverse.h"
#include "nested.h"
#include "rows.h"
#include "sparse.h"

KERNEL int factor(const factor_t *job) {
    ptrdiff_t p = job->n_moves;
    ALIGNED group_t g;
    g.rank = (int)job->rank;
    EACH(k) g.u[1][k] = g.pull[1][k] = 0;
    g.seen = workspace(job->longest * sizeof(seen_t));
    g.scores = workspace(p * (TILE + p + 1) * sizeof(double));
    int status = -1;
    if (g.seen && g.scores) {
        g.sums = memset(g.scores + p, 0, p * (p + 1) * sizeof(double));
        status = job->inner_edges ? nested_groups(job, &g) : plain_groups(job, &g);
    }
    release(g.seen);
    release(g.scores);
    return status;
}

KERNEL void quantiles(ptrdiff_t n_tiles, const double *a, const double *b, const double *u,
                      double *x) {
    for (ptrdiff_t at = 0; at < n_tiles * TILE; at += TILE) {
        ALIGNED cut_t cut;
        EACH(k) cut.a.x[k] = a[at + k], cut.b.x[k] = b[at + k];
        end_evaluate(TILE, &cut.a);
        end_evaluate(TILE, &cut.b);
        cut_measure(TILE, &cut);
        tile_quantiles(&cut, u + at, x + at, NULL, NULL);
    }
}

const kernels_t VARIANT = {
    NAME, chain_forward, chain_reverse, blocks_forward, blocks_reverse, sparse_forward,
    sparse_reverse, factor, observe, count_intervals, decays, logit_scores, quantiles,
    negated_inverse};
