"""Fit and print the approximations in the kernels' ``vector_math.h`` and ``truncated.h``."""

import mpmath as mp

mp.mp.dps = 60


def scaled_tail(t):
    """Phi(-t) exp(t^2 / 2)."""
    return mp.ncdf(-t) * mp.exp(t * t / 2)


def depth_over_excess(excess):
    """-Phi^-1(p) / excess, where excess = sqrt(-2 log p) - sqrt(2 log 2)."""
    radius = excess + mp.sqrt(2 * mp.log(2))
    depth = mp.findroot(lambda t: mp.log(mp.ncdf(-t)) + radius**2 / 2, radius)
    return depth / excess


def power_of_two(x):
    return 2**x


def atanh_ratio(square):
    """2 atanh(t) / t, as a function of t^2."""
    return 2 * mp.atanh(mp.sqrt(square)) / mp.sqrt(square)


def fit(function, start, end, top, bottom=0, n_nodes=120):
    """Relative least squares on Chebyshev nodes, by Sanathanan-Koerner iteration."""
    angles = [mp.pi * (k + 0.5) / n_nodes for k in range(n_nodes)]
    shares = [(1 - mp.cos(angle)) / 2 for angle in angles]
    nodes = [start + (1 + end - start) ** share - 1 for share in shares]
    values = [function(x) for x in nodes]
    denominator = [1]
    for _ in range(8):
        rows, targets = [], []
        for x, value in zip(nodes, values, strict=True):
            weight = 1 / (value * mp.polyval(denominator[::-1], x))
            rows.append(
                [weight * x**k for k in range(top + 1)]
                + [-weight * value * x**k for k in range(1, bottom + 1)]
            )
            targets.append(weight * value)
        solution = list(mp.qr_solve(mp.matrix(rows), mp.matrix(targets))[0])
        numerator, denominator = solution[: top + 1], [1, *solution[top + 1 :]]
    error = max(
        abs(mp.polyval(numerator[::-1], x) / mp.polyval(denominator[::-1], x) / value - 1)
        for x, value in zip(nodes, values, strict=True)
    )
    print(f"{function.__name__} on [{start}, {end}]: relative error {mp.nstr(error, 2)}")
    for coefficients in numerator, denominator:
        print("   ", ", ".join(repr(float(c)) for c in coefficients))


if __name__ == "__main__":
    fit(power_of_two, -0.5, 0.5, 9)
    fit(atanh_ratio, 0, 0.0295, 6)
    fit(scaled_tail, 0, 11, 6, 7)
    fit(scaled_tail, 0, 20, 8, 9)
    fit(depth_over_excess, 0, 9.5, 7, 7)
