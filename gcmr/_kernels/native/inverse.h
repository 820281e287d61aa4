/* The inverse of a positive definite matrix, in one sweep of eight columns at a time. Its arithmetic
 * is that of Cholesky's factor, the inverse of that and their product, but it is all one loop, which
 * LAPACK's three routines cannot match below some hundreds of rows. */
#ifndef GCMR_INVERSE_H
#define GCMR_INVERSE_H

#include "tile.h"

#define PANEL 8
#define COLUMNS(c) for (int c = 0; c < PANEL; c++)

/* row -= the sum over c of weights[c * m] panel[c], for `count` entries. */
INLINE void subtract_panel(int count, double *restrict row, const double *restrict weights,
                           const double *restrict panel, ptrdiff_t m) {
    double w0 = weights[0], w1 = weights[m], w2 = weights[2 * m], w3 = weights[3 * m];
    double w4 = weights[4 * m], w5 = weights[5 * m], w6 = weights[6 * m], w7 = weights[7 * m];
    LANES(k) row[k] = row[k] - w0 * panel[k] - w1 * panel[m + k] - w2 * panel[2 * m + k]
                      - w3 * panel[3 * m + k] - w4 * panel[4 * m + k] - w5 * panel[5 * m + k]
                      - w6 * panel[6 * m + k] - w7 * panel[7 * m + k];
}

/* Move the rows from `first` into the panel, with minus the identity for their own block. */
INLINE void take_panel(double *restrict a, ptrdiff_t m, ptrdiff_t first, double *restrict panel,
                       double block[PANEL][PANEL]) {
    COLUMNS(c) {
        double *row = a + (first + c) * m;
        COLUMNS(d) block[c][d] = row[first + d], panel[c * m + first + d] = -(c == d);
        memcpy(panel + c * m, row, first * sizeof(double));
        memset(row, 0, (first + PANEL) * sizeof(double));
    }
    for (ptrdiff_t i = first + PANEL; i < m; i++)
        COLUMNS(c) panel[c * m + i] = a[i * m + first + c], a[i * m + first + c] = 0;
}

/* The lower triangle of `a` becomes that of minus its inverse, and `pivots` the diagonal of its
 * factor, with NaN if there is none. `a` is (m + 8, m), with 8 rows to work in, and 8 divides m. */
KERNEL void negated_inverse(double *a, ptrdiff_t m, double *pivots) {
    double *panel = a + m * m, block[PANEL][PANEL];
    int count = (int)m;
    for (ptrdiff_t first = 0; first < m; first += PANEL) {
        take_panel(a, m, first, panel, block);
        COLUMNS(c) {
            double pivot = pivots[first + c] = sqrt(block[c][c]), inverse = 1 / pivot;
            double *restrict own = panel + c * m;
            LANES(k) own[k] *= inverse;
            for (int d = c + 1; d < PANEL; d++) {
                double factor = block[d][c] *= inverse, *restrict later = panel + d * m;
                for (int e = c + 1; e <= d; e++) block[d][e] -= factor * block[e][c];
                LANES(k) later[k] -= factor * own[k];
            }
        }
        for (int i = 0; i < count; i++) subtract_panel(i + PANEL, a + i * m, panel + i, panel, m);
    }
}

#endif
