"""The Williams-Otto reactor as in Bernardino and Skogestad (2024)."""

from math import exp

from scipy.optimize import brentq

W = 2105.0


def steady_state(v):
    FA, FB, T = v["FA"], v["FB"], v["Tr"]
    F = FA + FB
    k1, k2, k3 = (
        W * a * exp(-b / T) for a, b in ((1.6599e6, 6666.7), (7.2117e8, 8333.3), (2.6745e12, 11111))
    )

    def rest(B):
        A = FA / (F + k1 * B)
        a = F + 2 * k2 * B
        r = 2 * k1 * A * B
        qa = a * 0.5 * k3 + k3 * k2 * B
        qb = a * F - r * 0.5 * k3
        C = (-qb + (qb * qb + 4 * qa * r * F) ** 0.5) / (2 * qa)
        return A, C, k2 * B * C / (F + 0.5 * k3 * C)

    def res(B):
        A, C, _P = rest(B)
        return FB - F * B - k1 * A * B - k2 * B * C

    B = brentq(res, 1e-9, 1, xtol=1e-15)
    A, C, P = rest(B)
    E, G = 2 * k2 * B * C / F, 1.5 * k3 * C * P / F
    profit = F * (1043.38 * (1 + v["dp"]) * P + 20.92 * E) - 79.23 * FA - 118.34 * FB
    return {"J": -profit, "profit": profit, "xA": A, "xB": B, "xC": C, "xP": P, "xE": E, "xG": G}
