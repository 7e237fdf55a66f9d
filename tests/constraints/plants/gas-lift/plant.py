"""Three gas-lifted wells share a supply of lift gas whose size changes."""


def steady_state(v):
    a = [v["a1"], v["a2"], 5.0]
    b = [1.0, 0.8, 1.2]
    g = [v["g1"], v["g2"], v["g3"]]
    oil = [10 + ai * gi - bi * gi * gi for ai, bi, gi in zip(a, b, g, strict=False)]
    return {
        "J": -(sum(oil) * 100 - 100 * sum(g)),
        "oil1": oil[0],
        "oil2": oil[1],
        "oil3": oil[2],
        "gas": sum(g),
        "spare": v["supply"] - sum(g),
    }
