"""Recursions along a chain, each linear in the rows.

The correlation of rows j < i is the first entry of T_i ... T_(j+1) g, where T_i is
``transitions[moves[i]]``; ``moves[i] < 0`` starts a new group. In innovations form,

    a_i = T_i f_(i-1),    z_i = a_i[0] + e_i,    f_i = a_i + k_i e_i,    e_i ~ N(0, var_i).

The adjoint of x is x_bar. Adjoints of symmetric matrices are kept symmetric. An entry of a
transition that is exactly zero is taken not to vary, and gets no adjoint.
"""
from libc.math cimport log, sqrt
from libc.stdint cimport int64_t

from ._truncated cimport observe, truncated_t

import numpy as np


cdef struct chain_t:
    Py_ssize_t n
    const double* transitions
    const int64_t* moves
    const double* gains
    const double* var
    const double* weights  # of each row in the adjoint of the transitions, or NULL


cdef inline double dot(double* x, double* y, Py_ssize_t r) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t i
    for i in range(r):
        total = total + x[i] * y[i]
    return total


cdef inline void clear(double* x, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(size):
        x[i] = 0


cdef inline void transform(const double* t, bint transpose, double* x, double* out,
                           Py_ssize_t r) noexcept nogil:
    """out = T x, or T' x."""
    cdef Py_ssize_t i, j, down = 1 if transpose else r, across = r if transpose else 1
    cdef double total
    for i in range(r):
        total = 0
        for j in range(r):
            total = total + t[i * down + j * across] * x[j]
        out[i] = total


cdef void sparse_congruence(const double* t, Py_ssize_t down, Py_ssize_t across, double* x,
                            double* half, double* out, Py_ssize_t r) noexcept nogil:
    """`congruence` in time r^2 for a companion matrix, as seasons give."""
    cdef Py_ssize_t i, j, k
    cdef double entry
    clear(half, r * r)
    for j in range(r):
        for k in range(r):
            entry = t[j * down + k * across]
            if entry != 0:
                for i in range(r):
                    half[i * r + j] = half[i * r + j] + entry * x[k * r + i]
    for i in range(r):
        clear(out + i * r, i + 1)
        for k in range(r):
            entry = t[i * down + k * across]
            if entry != 0:
                for j in range(i + 1):
                    out[i * r + j] = out[i * r + j] + entry * half[k * r + j]
        for j in range(i):
            out[j * r + i] = out[i * r + j]


cdef inline void congruence(const double* t, bint transpose, double* x, double* half, double* out,
                            Py_ssize_t r) noexcept nogil:
    """out = T X T', or T' X T, for symmetric X. Leaves half = X T', or X T."""
    cdef Py_ssize_t i, j, k, down = 1 if transpose else r, across = r if transpose else 1
    cdef double total
    if r > 4:
        sparse_congruence(t, down, across, x, half, out, r)
        return
    for i in range(r):
        transform(t, transpose, x + i * r, half + i * r, r)
    for i in range(r):
        for j in range(i + 1):
            total = 0
            for k in range(r):
                total = total + t[i * down + k * across] * half[k * r + j]
            out[i * r + j] = total
            out[j * r + i] = total


cdef inline Py_ssize_t innovate(
    Py_ssize_t n, Py_ssize_t r, const double* transitions, const int64_t* moves, const double* g,
    double* gains, double* var, double* state_var, double* half
) noexcept nogil:
    cdef Py_ssize_t row, i, j
    cdef double* state
    cdef double* k
    cdef double own
    for row in range(n):
        state, k = state_var + row * r * r, gains + row * r
        if moves[row] < 0:
            clear(state, r * r)
        else:
            congruence(transitions + moves[row] * r * r, False, state - r * r, half, state, r)
        var[row] = own = 1 - state[0]
        if not own > 1e-13:
            return row
        for i in range(r):
            k[i] = (g[i] - state[i * r]) / own
        for i in range(r):
            for j in range(r):
                state[i * r + j] += own * (k[i] * k[j])
    return -1


def innovations(const double[:, :, ::1] transitions, const int64_t[::1] moves, const double[::1] g):
    """Gains k, variances, the variances of f, and the first row that is not positive (or -1)."""
    cdef Py_ssize_t n = moves.shape[0], r = g.shape[0], failed
    cdef double[:, ::1] gains = np.empty((n, r))
    cdef double[::1] var = np.empty(n), half = np.empty(r * r)
    cdef double[:, :, ::1] state_var = np.empty((n, r, r))
    cdef const double* t = &transitions[0, 0, 0]
    cdef double* states = &state_var[0, 0, 0]
    with nogil:
        if r == 1:
            failed = innovate(n, 1, t, &moves[0], &g[0], &gains[0, 0], &var[0], states, &half[0])
        elif r == 2:
            failed = innovate(n, 2, t, &moves[0], &g[0], &gains[0, 0], &var[0], states, &half[0])
        else:
            failed = innovate(n, r, t, &moves[0], &g[0], &gains[0, 0], &var[0], states, &half[0])
    return np.asarray(gains), np.asarray(var), np.asarray(state_var), failed


cdef inline void innovate_reverse(
    chain_t* c, Py_ssize_t r, double* state_var, double** bars, double* work
) noexcept nogil:
    """``bars`` points to the adjoints of the gains, var, transitions and g."""
    cdef Py_ssize_t row, i, j
    cdef double* bar = work
    cdef double* half = bar + r * r
    cdef double* cross_bar = half + r * r
    cdef double* k
    cdef const double* t
    cdef double total, bar_k, inverse
    cdef double* gains_bar = bars[0]
    cdef double* var_bar = bars[1]
    cdef double* transitions_bar = bars[2]
    cdef double* g_bar = bars[3]
    clear(bar, r * r)
    for row in range(c.n - 1, -1, -1):
        # Var f = Var a + var k k', with k = cross / var and cross = g - Var a[:, 0].
        k, total, inverse = <double*>c.gains + row * r, var_bar[row], 1 / c.var[row]
        for i in range(r):
            bar_k = dot(bar + i * r, k, r)
            cross_bar[i] = gains_bar[row * r + i] * inverse + 2 * bar_k
            total += k[i] * (bar_k - cross_bar[i])
        for i in range(r):
            g_bar[i] += cross_bar[i]
            bar[i] -= 0.5 * cross_bar[i]
            bar[i * r] -= 0.5 * cross_bar[i]
        bar[0] -= total
        if c.moves[row] < 0:
            clear(bar, r * r)
            continue
        # Var a = T Var f T'.
        t = c.transitions + c.moves[row] * r * r
        congruence(t, True, bar, half, bar, r)
        for i in range(r):
            for j in range(r):
                if t[i * r + j] != 0:
                    transitions_bar[(c.moves[row] * r + i) * r + j] += 2 * dot(
                        half + i * r, state_var + ((row - 1) * r + j) * r, r
                    )


def innovations_reverse(const double[:, :, ::1] transitions, const int64_t[::1] moves,
                        double[:, ::1] gains, double[::1] var, double[:, :, ::1] state_var,
                        double[:, ::1] gains_bar, double[::1] var_bar,
                        double[:, :, ::1] transitions_bar):
    """Reverse of `innovations`: adds to ``transitions_bar`` and returns the adjoint of g."""
    cdef Py_ssize_t n = gains.shape[0], r = gains.shape[1]
    cdef chain_t chain = chain_t(n, &transitions[0, 0, 0], &moves[0], &gains[0, 0], &var[0], NULL)
    cdef double[::1] g_bar = np.zeros(r), work = np.empty(2 * r * r + r)
    cdef double small[36]
    cdef double* bars[4]
    bars[:] = [&gains_bar[0, 0], &var_bar[0], &transitions_bar[0, 0, 0], &g_bar[0]]
    with nogil:
        if r == 1:
            innovate_reverse(&chain, 1, &state_var[0, 0, 0], &bars[0], &small[0])
        elif r == 2:
            innovate_reverse(&chain, 2, &state_var[0, 0, 0], &bars[0], &small[0])
        elif r == 3:
            innovate_reverse(&chain, 3, &state_var[0, 0, 0], &bars[0], &small[0])
        elif r == 4:
            innovate_reverse(&chain, 4, &state_var[0, 0, 0], &bars[0], &small[0])
        else:
            innovate_reverse(&chain, r, &state_var[0, 0, 0], &bars[0], &work[0])
    return np.asarray(g_bar)


cdef inline void absorb(chain_t* c, Py_ssize_t r, Py_ssize_t row, double p, double s,
                        double* message, double* step, double* u, double* before) noexcept nogil:
    """Carry the message exp(b'f - f'J f / 2) on f_i back through row i to one on a_i.

    ``message`` and ``before`` are (J, b). ``step`` becomes (loadings, base, variance, eta): given
    a_i and the later sites, z_i is N(loadings'a_i + base, variance).
    """
    cdef Py_ssize_t i, j
    cdef const double* k = c.gains + row * r
    cdef double kappa = 0, eta = 0, total, v, inverse_spread, w, y
    for i in range(r):
        total = 0
        for j in range(r):
            total = total + k[j] * message[i * r + j]
        u[i] = total
        kappa = kappa + k[i] * total
        eta = eta + k[i] * message[r * r + i]
    total = 1 + c.var[row] * kappa  # so that neither division waits for the other
    v, inverse_spread = c.var[row] / total, total / ((1 - p) * total + p * c.var[row])
    w, y = p * inverse_spread, (s - p * v * eta) * inverse_spread
    for i in range(r):
        step[i] = (i == 0) - v * u[i]
    step[r], step[r + 1], step[r + 2] = v * eta, v, eta
    for i in range(r):
        before[r * r + i] = message[r * r + i] - step[r] * u[i] + y * step[i]
        for j in range(r):
            before[i * r + j] = message[i * r + j] - v * (u[i] * u[j]) + w * (step[i] * step[j])


cdef inline void look_ahead(chain_t* c, Py_ssize_t r, double* sites, double* messages,
                            Py_ssize_t stride, double* steps, double* work) noexcept nogil:
    """The backward information filter: every row's step, and with a ``stride`` its message."""
    cdef Py_ssize_t row
    cdef double* before = work
    cdef double* half = before + r * r + r
    cdef double* message
    cdef const double* t
    for row in range(c.n - 1, -1, -1):
        message = messages + row * stride
        if row == c.n - 1 or c.moves[row + 1] < 0:
            clear(message, r * r + r)
        else:
            t = c.transitions + c.moves[row + 1] * r * r
            congruence(t, True, before, half, message, r)
            transform(t, True, before + r * r, message + r * r, r)
        absorb(
            c, r, row, sites[row], sites[c.n + row], message, steps + row * (r + 3), half, before
        )


cdef inline void sweep(chain_t* c, Py_ssize_t r, double* sites, double* steps, double* out,
                       double* work) noexcept nogil:
    """`look_ahead`, and then the posterior mean and variance of each a_i, which give (h, alpha)."""
    cdef Py_ssize_t row, i, j
    cdef double* cov = work
    cdef double* mean = cov + r * r
    cdef double* half = mean + r
    cdef double* cross = half + r * r
    cdef double* g
    cdef const double* k
    cdef double p, s, v, inverse_spread, kept, centre, spread, variance
    look_ahead(c, r, sites, cov, 0, steps, half)
    for row in range(c.n):
        if c.moves[row] < 0:
            clear(cov, r * r + r)
        else:
            congruence(c.transitions + c.moves[row] * r * r, False, cov, half, cov, r)
            transform(c.transitions + c.moves[row] * r * r, False, mean, half, r)
            for i in range(r):
                mean[i] = half[i]
        p, s, g, k = sites[row], sites[c.n + row], steps + row * (r + 3), c.gains + row * r
        v = g[r + 1]
        inverse_spread = 1 / (1 - p + p * v)
        for i in range(r):
            cross[i] = dot(cov + i * r, g, r)
        centre, spread = dot(g, mean, r) + g[r], dot(g, cross, r)
        out[row] = (spread * inverse_spread - (1 - v)) * inverse_spread
        out[c.n + row] = (centre - s * (1 - v)) * inverse_spread
        # The site leaves z_i this share of its variance given a_i, and of its loadings.
        kept = (1 - p) * inverse_spread
        variance = kept * (kept * spread - 2 * cross[0] + v) + cov[0]
        centre = kept * centre + v * s * inverse_spread - mean[0]
        for i in range(r):
            cross[i] = kept * cross[i] - cov[i] + 0.5 * variance * k[i]
            mean[i] += k[i] * centre
        for i in range(r):
            for j in range(r):
                cov[i * r + j] += k[i] * cross[j] + cross[i] * k[j]


def moments(const double[:, :, ::1] transitions, const int64_t[::1] moves,
            const double[:, ::1] gains, const double[::1] var, double[:, ::1] sites):
    """Each row's (h, alpha), which are all that a round of EP needs."""
    cdef Py_ssize_t n = gains.shape[0], r = gains.shape[1]
    cdef chain_t chain = chain_t(n, &transitions[0, 0, 0], &moves[0], &gains[0, 0], &var[0], NULL)
    cdef double[::1] steps = np.empty(n * (r + 3) + 3 * r * (r + 1))
    cdef double[:, ::1] out = np.empty((2, n))
    cdef double small[18]
    with nogil:
        if r == 1:
            sweep(&chain, 1, &sites[0, 0], &steps[0], &out[0, 0], &small[0])
        elif r == 2:
            sweep(&chain, 2, &sites[0, 0], &steps[0], &out[0, 0], &small[0])
        else:
            sweep(&chain, r, &sites[0, 0], &steps[0], &out[0, 0], &steps[n * (r + 3)])
    return np.asarray(out)


cdef inline void look_ahead_reverse(
    chain_t* c, Py_ssize_t r, double* sites, double* messages, const double* seeds,
    double* sites_bar, double** structure_bar, double* work
) noexcept nogil:
    """Adjoints of the log normaliser plus ``seeds`` (n, r + 2) times the steps.

    ``structure_bar`` points to those of the gains, var and transitions. ``seeds`` may be NULL.
    """
    cdef Py_ssize_t size = r * r + r, row, i, j
    cdef double* gains_bar = structure_bar[0]
    cdef double* var_bar = structure_bar[1]
    cdef double* transitions_bar = structure_bar[2]
    cdef double* j_bar = work
    cdef double* b_bar = j_bar + r * r
    cdef double* before = b_bar + r
    cdef double* half = before + size
    cdef double* u = half + r * r
    cdef double* u_bar = u + r
    cdef double* last_b_bar = u_bar + r
    cdef double* g = last_b_bar + r
    cdef double* message
    cdef const double* k
    cdef const double* t
    cdef double weight
    cdef double p, s, base, v, eta, inverse_spread, w, y, bar_g, bar_u, g_bar, total
    cdef double w_bar, y_bar, v_bar, eta_bar, base_bar, spread_bar, kappa_bar
    for row in range(c.n):
        p, s, message, k = sites[row], sites[c.n + row], messages + row * size, c.gains + row * r
        absorb(c, r, row, p, s, message, g, u, before)
        base, v, eta = g[r], g[r + 1], g[r + 2]
        if c.moves[row] < 0:
            clear(j_bar, size)
        else:
            # The last row's message was (T' J T, T' b).
            t = c.transitions + c.moves[row] * r * r
            for i in range(r):
                last_b_bar[i] = b_bar[i]
            congruence(t, False, j_bar, half, j_bar, r)
            transform(t, False, last_b_bar, b_bar, r)
            weight = 1 if c.weights == NULL else c.weights[row]
            for i in range(r):
                for j in range(r):
                    if t[i * r + j] != 0:
                        transitions_bar[(c.moves[row] * r + i) * r + j] += weight * (
                            2 * dot(before + i * r, half + j * r, r)
                            + before[r * r + i] * last_b_bar[j]
                        )
        # before = (J - v u u' + w g g', b - v eta u + y g), with g = e_1 - v u.
        inverse_spread = 1 / (1 - p + p * v)
        w, y = p * inverse_spread, (s - p * base) * inverse_spread
        w_bar, y_bar, total = 0, dot(b_bar, g, r), dot(b_bar, u, r)
        v_bar = 0.5 * (eta * eta + s * s * inverse_spread) - eta * total
        eta_bar = base - v * total
        base_bar = y - y_bar * w
        if seeds != NULL:
            base_bar = base_bar + seeds[row * (r + 2) + r]
            v_bar = v_bar + seeds[row * (r + 2) + r + 1]
        for i in range(r):
            bar_g, bar_u = dot(j_bar + i * r, g, r), dot(j_bar + i * r, u, r)
            g_bar = 2 * w * bar_g + y * b_bar[i]
            if seeds != NULL:
                g_bar = g_bar + seeds[row * (r + 2) + i]
            w_bar = w_bar + g[i] * bar_g
            v_bar = v_bar - u[i] * (bar_u + g_bar)
            u_bar[i] = -v * (2 * bar_u + g_bar) - base * b_bar[i]
        # The row's term of the log normaliser is stated in `smooth`.
        spread_bar = inverse_spread * (
            0.5 * inverse_spread * (base * (p * base - 2 * s) + s * s * (1 - v))
            - 0.5 - w_bar * w - y_bar * y
        )
        sites_bar[row] = (
            (w_bar - base * (y_bar + 0.5 * base)) * inverse_spread + spread_bar * (v - 1)
        )
        sites_bar[c.n + row] = (y_bar + base - s * (1 - v)) * inverse_spread
        v_bar = v_bar + spread_bar * p + base_bar * eta
        eta_bar = eta_bar + base_bar * v
        # v = var / (1 + var kappa), kappa = k'u, u = J k, eta = k'b.
        kappa_bar = -v * (v_bar * v + 0.5)
        for i in range(r):
            u_bar[i] = u_bar[i] + kappa_bar * k[i]
        total = v * (1 / c.var[row])
        var_bar[row] = v_bar * total * total - (0.5 / c.var[row]) * (1 - total)
        for i in range(r):
            gains_bar[row * r + i] = (
                kappa_bar * u[i] + dot(message + i * r, u_bar, r) + eta_bar * message[r * r + i]
            )
        for i in range(r):
            b_bar[i] = b_bar[i] + eta_bar * k[i]
            for j in range(r):
                j_bar[i * r + j] = j_bar[i * r + j] + 0.5 * (u_bar[i] * k[j] + u_bar[j] * k[i])


cdef void both_passes(chain_t* c, Py_ssize_t r, double* sites, double* messages, double* steps,
                      const double* seeds, double* sites_bar, double** structure_bar,
                      double* work) noexcept nogil:
    """A constant order lets the compiler unroll the loops and keep the work in registers."""
    cdef double small[27]
    if r == 1:
        look_ahead(c, 1, sites, messages, 2, steps, &small[0])
        look_ahead_reverse(c, 1, sites, messages, seeds, sites_bar, structure_bar, &small[0])
    elif r == 2:
        look_ahead(c, 2, sites, messages, 6, steps, &small[0])
        look_ahead_reverse(c, 2, sites, messages, seeds, sites_bar, structure_bar, &small[0])
    else:
        look_ahead(c, r, sites, messages, r * r + r, steps, work)
        look_ahead_reverse(c, r, sites, messages, seeds, sites_bar, structure_bar, work)


def smooth(const double[:, :, ::1] transitions, const int64_t[::1] moves,
           const double[:, ::1] gains, const double[::1] var, double[:, ::1] sites,
           double[:, ::1] seeds=None, const double[::1] weights=None):
    """Multiply the chain by the sites.

    Returns the steps (loadings, base, variance, the row's term of the log normaliser), and the
    adjoints of the sites and of (gains, var, transitions). They are those of the log
    normaliser plus the sum of ``seeds`` times the steps. That of the transitions is a sum over the
    rows, each times its entry of ``weights``.
    """
    cdef Py_ssize_t n = gains.shape[0], r = gains.shape[1], row
    cdef chain_t chain = chain_t(n, &transitions[0, 0, 0], &moves[0], &gains[0, 0], &var[0], NULL)
    if weights is not None:
        chain.weights = &weights[0]
    cdef double[::1] messages = np.empty(n * (r * r + r)), work = np.empty(3 * r * r + 6 * r + 3)
    cdef double[:, ::1] steps = np.empty((n, r + 3)), sites_bar = np.empty((2, n))
    structure = np.empty((n, r)), np.empty(n), np.zeros_like(transitions)
    cdef double[:, ::1] gains_bar = structure[0]
    cdef double[::1] var_bar = structure[1]
    cdef double[:, :, ::1] transitions_bar = structure[2]
    cdef double* outputs[3]
    cdef double p, s, base, v, spread
    outputs[:] = [&gains_bar[0, 0], &var_bar[0], &transitions_bar[0, 0, 0]]
    with nogil:
        both_passes(
            &chain, r, &sites[0, 0], &messages[0], &steps[0, 0],
            NULL if seeds is None else &seeds[0, 0], &sites_bar[0, 0], &outputs[0], &work[0],
        )
        for row in range(n):
            p, s, base, v = sites[0, row], sites[1, row], steps[row, r], steps[row, r + 1]
            spread = 1 - p + p * v
            steps[row, r + 2] = 0.5 * (
                log(v / (var[row] * spread)) + base * steps[row, r + 2]
                - (base * (p * base - 2 * s) + s * s * (1 - v)) / spread
            )
    return np.asarray(steps), np.asarray(sites_bar), structure


def filter_rows(const double[:, :, ::1] transitions, const int64_t[::1] moves,
                const double[:, ::1] gains, const double[::1] var, const double[:, ::1] bounds):
    """Mean and sd of each z_i given the earlier rows, by moment matching; exact after points."""
    cdef Py_ssize_t r = gains.shape[1], row, i, j
    cdef double[:, ::1] out = np.empty((2, moves.shape[0]))
    cdef double[::1] work = np.zeros(2 * r * r + 2 * r)
    cdef double* cov = &work[0]
    cdef double* mean = cov + r * r
    cdef double* half = mean + r
    cdef double* cross = half + r * r
    cdef truncated_t t
    with nogil:
        for row in range(moves.shape[0]):
            if moves[row] < 0:
                clear(cov, r * r + r)
            else:
                congruence(&transitions[moves[row], 0, 0], False, cov, half, cov, r)
                transform(&transitions[moves[row], 0, 0], False, mean, half, r)
                for i in range(r):
                    mean[i] = half[i]
            out[0, row], out[1, row] = mean[0], sqrt(cov[0] + var[row])
            t = observe(bounds[0, row], bounds[1, row], out[0, row], out[1, row])
            for i in range(r):
                cross[i] = (cov[i] + gains[row, i] * var[row]) / out[1, row]
            for i in range(r):
                mean[i] += cross[i] * t.mean
                for j in range(r):
                    cov[i * r + j] += (
                        var[row] * (gains[row, i] * gains[row, j])
                        - (1 - t.var) * (cross[i] * cross[j])
                    )
    return np.asarray(out)


def whiten(const double[:, :, ::1] transitions, const int64_t[::1] moves,
           const double[:, ::1] gains, const double[:, :] z):
    """The innovations e and the filtered states f of (replicates, n) series."""
    cdef Py_ssize_t r = gains.shape[1], copy, row, i
    cdef double[:, ::1] e = np.empty((z.shape[0], z.shape[1]))
    cdef double[:, :, ::1] f = np.zeros((z.shape[0], z.shape[1], r))
    with nogil:
        for copy in range(z.shape[0]):
            for row in range(z.shape[1]):
                if moves[row] >= 0:
                    transform(&transitions[moves[row], 0, 0], False, &f[copy, row - 1, 0],
                              &f[copy, row, 0], r)
                e[copy, row] = z[copy, row] - f[copy, row, 0]
                for i in range(r):
                    f[copy, row, i] += gains[row, i] * e[copy, row]
    return np.asarray(e), np.asarray(f)


def whiten_reverse(const double[:, :, ::1] transitions, const int64_t[::1] moves,
                   const double[:, ::1] gains, const double[:, :] e, const double[:, :, ::1] f,
                   double[:, :] e_bar):
    """Reverse of `whiten`: turns e_bar into z_bar, and returns those of gains and transitions."""
    cdef Py_ssize_t r = gains.shape[1], copy, row, i, j
    cdef double[:, ::1] gains_bar = np.zeros_like(gains)
    cdef double[:, :, ::1] transitions_bar = np.zeros_like(transitions)
    cdef double[::1] f_bar = np.zeros(r), a_bar = np.empty(r)
    with nogil:
        for copy in range(e.shape[0]):
            for row in range(e.shape[1] - 1, -1, -1):
                for i in range(r):
                    gains_bar[row, i] += f_bar[i] * e[copy, row]
                    e_bar[copy, row] += f_bar[i] * gains[row, i]
                    a_bar[i], f_bar[i] = f_bar[i], 0
                if moves[row] < 0:
                    continue
                a_bar[0] -= e_bar[copy, row]
                transform(&transitions[moves[row], 0, 0], True, &a_bar[0], &f_bar[0], r)
                for i in range(r):
                    for j in range(r):
                        transitions_bar[moves[row], i, j] += a_bar[i] * f[copy, row - 1, j]
    return np.asarray(gains_bar), np.asarray(transitions_bar)


def colour(const double[:, :, ::1] transitions, const int64_t[::1] moves,
           const double[:, ::1] gains, const double[::1] var, double[:, ::1] noise):
    """Turn (replicates, n) standard normal noise into latent series, in place."""
    cdef Py_ssize_t r = gains.shape[1], replicate, row, i
    cdef double[::1] predicted = np.empty(r), filtered = np.empty(r)
    cdef double innovation
    with nogil:
        for replicate in range(noise.shape[0]):
            for row in range(moves.shape[0]):
                if moves[row] < 0:
                    clear(&predicted[0], r)
                else:
                    transform(&transitions[moves[row], 0, 0], False, &filtered[0], &predicted[0], r)
                innovation = sqrt(var[row]) * noise[replicate, row]
                noise[replicate, row] = predicted[0] + innovation
                for i in range(r):
                    filtered[i] = predicted[i] + gains[row, i] * innovation


def arma_autocorrelations(const double complex[:, :] ar, const double complex[:, :] ma,
                          Py_ssize_t count):
    """The first autocorrelations of each copy of an ARMA, for a count of at least p.

    Those of the autoregression come from its partial autocorrelations, by the Durbin-Levinson
    recursion run backwards, and the moving average then filters them.
    """
    cdef Py_ssize_t p = ar.shape[1], q = ma.shape[1], copy, order, lag, j, k
    cdef double complex[:, ::1] out = np.zeros((ar.shape[0], count), complex)
    cdef double complex[:, ::1] coefs = np.empty((p + 1, p + 1), complex)  # by order, from lag 1
    cdef double complex[::1] pure = np.empty(count + q, complex), theta = np.ones(q + 1, complex)
    cdef double complex last, total
    with nogil:
        for copy in range(ar.shape[0]):
            for j in range(p):
                coefs[p, j + 1] = ar[copy, j]
            for order in range(p, 1, -1):
                last = coefs[order, order]
                for j in range(1, order):
                    coefs[order - 1, j] = (
                        (coefs[order, j] + last * coefs[order, order - j]) / (1 - last * last)
                    )
            for lag in range(count + q):
                order, pure[lag] = min(lag, p), lag == 0
                for j in range(1, order + 1):
                    pure[lag] = pure[lag] + coefs[order, j] * pure[lag - j]
            for j in range(q):
                theta[j + 1] = ma[copy, j]
            for lag in range(count):
                total = 0
                for j in range(q + 1):
                    for k in range(q + 1):
                        total = total + theta[j] * theta[k] * pure[max(lag + j - k, k - j - lag)]
                out[copy, lag] = total
            for lag in range(count - 1, -1, -1):
                out[copy, lag] = out[copy, lag] / out[copy, 0]
    return np.asarray(out)
